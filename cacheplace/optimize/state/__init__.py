"""What the methods of one solve share: its data, its incumbent and its stopping rule."""

"""From a trace to a plan for its next window, and the replay that shows what planning is worth."""

"""The paper's game: each slot of a cache is a player, and its action is the object that it holds."""

"""The paper's potential game. Each slot of a cache is a player, and its action is the object that it holds.

Φ is the potential, so best response ends in a Nash equilibrium, and Glauber dynamics sample the Gibbs
distribution of Φ. The `glauber` method, a result's `equilibrium` and the public `Game` are built on this.
"""

"""Steps 1 and 3 with translational symmetry: lattices and crystals on a mesh, and the electron gas.

Step 2 is that of `screening/`, on one block for each momentum transfer.
"""

"""Decision diagrams: acyclic networks whose paths are the arms, and the searches that they allow.

A diagram of a few thousand arcs can hold billions of arms. Each arm is exactly one path. An item
may label many arcs, and an arc may have no item.
"""

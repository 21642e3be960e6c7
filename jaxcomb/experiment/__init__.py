"""The experiment file: its keys, the forms of θ, the grid, and users' classes."""

"""The ways to run a recursion over its rows.

`plain` is the definition, and every other pass is its twin. `choose` says which one runs.
"""

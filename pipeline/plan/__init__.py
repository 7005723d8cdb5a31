"""From a sweep to the runs that it needs: their grid, their blocks, their cost, and what a store already has."""

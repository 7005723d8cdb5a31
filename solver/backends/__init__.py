"""The back ends: each holds the iterate y and advances it by one step."""

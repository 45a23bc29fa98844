"""The partition, its parts and their components. Private."""

"""The driver, what it leaves for the next one, and how it is watched from outside."""

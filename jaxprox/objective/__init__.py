"""The objective as the methods see it, and the measure of how near x is to a minimiser."""

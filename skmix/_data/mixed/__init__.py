"""Tables whose columns have several types: reading, detecting types, and coding as floats."""

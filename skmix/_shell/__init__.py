"""What all estimators share: fitting and predicting, attributes, storage and migrations."""

"""The stages of `estimate`: settings, fitting the folds, and predicting their chains."""

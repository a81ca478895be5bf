"""`train`, `Fit`, `estimate` and `Result`: the stages in their order."""

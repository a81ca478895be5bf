"""The transformer: its tokens and head table, its back ends, training and tuning."""

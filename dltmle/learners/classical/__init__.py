"""The paper's baselines: sequential regressions, the super learner and DeepACE."""

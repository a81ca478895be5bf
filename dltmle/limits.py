"""The largest input that dltmle takes. Each is checked before the memory that it guards is allocated."""

from dltmle.errors import LimitError

PERIODS = 10_000
ROWS = 500_000_000  # patient-periods that intervals or frequencies expand to, or that are simulated
COLUMNS = 5_000  # baseline columns and covariates
FEATURES = 20_000  # the same, after text is coded as indicators
LEVELS = 1_000  # of one text column
CODES = 1_000_000  # different ones, over all columns of codes
TREATMENT_LEVELS = 128  # of one column
TREATMENTS = 50  # columns, where they come in levels
COMBINATIONS_READ = 10_000  # of the levels of the treatments that one policy both reads and changes
ESTIMATES = 4_096  # policies times horizons
HEADS = 20_000  # in sequential trials: the phases of all policies, times the periods of a trial
WEIGHTS = 50_000_000  # of the network
TRIALS = 10_000  # of a search for hyperparameters
GROUPS = 200
MODIFIERS = 50  # terms, once text is coded
GAMMAS = 20  # values of --sensitivity
CENSORING_REASONS = 20


def enforce(count: int, limit: int, what: str, advice: str) -> None:
    if count > limit:
        raise LimitError(f"{what}: {count:,}, and the limit is {limit:,}. {advice}")

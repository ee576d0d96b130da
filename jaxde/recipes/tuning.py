"""The tuned numbers of "auto". D is the number of variables, and a share is of the budget."""

# Budgets, in evaluations for each variable, at which the recipe changes. Each is a rung of the ladder of capacities.
TINY, SMALL, LONG = 50, 150, 3000
# Numbers of variables at which it does.
LOCAL_CMA_FROM, LARGE_FROM, EIGEN_CROSSOVER = 8, 16, range(4, 101)
BAYESIAN_UP_TO, HOPPING_FROM, MANY_FROM = 12, 10, 200

# The trust region: the most variables and lanes, and the most points and numbers in its sample.
MODELLED_UP_TO, MOST_MODELLED_LANES, MOST_MODELLED_POINTS, MOST_MODELLED_NUMBERS = 20, 64, 200, 2**18
MODELLED_FROM_SECONDS = 0.02  # for each evaluation under a time limit, as fitting takes some milliseconds
FIRST_MODELLED, WIDE_FIRST_MODELLED = 25, 50  # its first turn, in evaluations for each variable

# Descents.
FEW_STEP_LENGTHS, STEP_LENGTHS, FIRST_STEP, HOPELESS = 1, 3, 0.5, 100
BOLDNESS, BOLD_FROM = 1000.0, 2  # the latter in steps for each variable
OPENING, OPENING_PER_D_SQUARED, OPENING_SHARE = 100, 11, 1 / 3
FINISH, FINISH_SHARE, MORE_CROSSINGS = 40, 1 / 3, 2
CREEPING, MOST_CREEPING, CREEPS_AFTER_SHARE = 0.1, 0.02, 1 / 20
SECOND_START_SHARE, MORE_STARTS_SHARE, CONSTRAINED_STARTS_SHARE, RESTARTS_SHARE = 1 / 20, 1 / 40, 1 / 10, 1 / 3

# Descents with derivatives or residuals, in steps.
FIRST_TRY, SURVEY, SURVEY_SHARE, KEPT_FROM_SURVEY, SAMPLES_PER_START = 10, 50, 0.7, 30, 8
MANY_STARTS_SHARE, FIT_STARTS_SHARE, POLISH_SHARE = 0.3, 0.8, 1 / 10

# Other local stages. Their limits are in evaluations for each variable.
AXIS_SEARCH, LOCAL_CMA, LOCAL_CMA_SPREAD = 130, 1000, 0.02
HOPS, HOPS_PER_D, HOPS_SHARE, NEAR_START_SHARE = 40, 2, 1 / 10, 1 / 3

# The evolution's first population: the least, and three limits on what is added. Then factors, and its last size.
LEAST_MEMBERS, PER_ROOT_OF_D_TIMES_BUDGET, MEMBERS_SHARE, MEMBERS_PER_D = 10, 0.2, 1 / 25, 60
RDE_MEMBERS, RDE26_MEMBERS = 1.05, 0.7
LAST_MEMBERS, LAST_MEMBERS_IF_HARD = 4, 8

# Basin hopping: its first length, the share of hops that should end no higher, and its temperature.
HOPPING, STARTS_BEFORE_HOPPING_SHARE, AFTER_HOPPING_SHARE = (0.15, 0.2, 0.2), 0.05, 0.15

# With integers. The first numbers are the fields of Bayesian optimisation.
BAYESIAN, BAYESIAN_POINTS, MIXED_MODEL_SHARE = (8, 0.3, 1.4), 128, 0.85
MIXED_TURNS, MIXED_DESCENT_SHARE, MIXED_DOUBLINGS, MIXED_CMA_SHARE, REFITTING_SHARE = 2, 0.3, 2, 0.4, 0.15
LAST_REFITTING_SHARE, MIXED_CMA, LAST_COMPASS = 0.15, 200, 4  # evaluations for each variable, and for each integer

# With many variables.
ISOTROPIC_DISTANCE, ISOTROPIC_STRIDE, ISOTROPIC_FIRST, MANY_DESCENT_SHARE = 0.5, 1.0, 5, 0.6

# Stopping early, in evaluations for each variable.
GROWING_EVOLUTIONS, CONFIRMING, CONFIRMING_SHARE = (400, 1000, 2500), 600, 0.2
ENOUGH_AGREEING, MOST_FRUITLESS = 300, 1000
MOST_FRUITLESS_IN_A_FIT = 5000  # its descents are quick, and where they seldom agree the best minimum is hard to find

# Wide batches. The first two are in rounds: a constant, and as many again for each variable.
WIDE_OPENING, WIDE_FINISH, WIDE_SPREAD = (150, 15), (10, 0.5), 0.4
# Shares of the lanes: for descents on a plain value and on more, and the usual and the largest for Newton's method.
DESCENTS_SHARE, DERIVATIVES_SHARE, NEWTON_SHARES = (0.33, 0.6), 0.85, (0.1, 0.3)
FEWEST_LANES, MOST_NEWTONS, MOST_STRATEGIES, LANES_PER_STRATEGY = 8, 16, 8, 40  # the last for each D²
# A descent's step lengths, whether it probes both sides of every variable, and the copies that must fit for that form.
DESCENT_FORMS = ((3, True, 2), (3, False, 1), (2, False, 1), (1, True, 1))
WIDE_FIRST_STEP, WIDE_HOPELESS, STENCIL_WIDTH, MOST_AXIS_PROBES = 0.3, 100.0, 2.0, 32
# The self-adaptive strategy's fields, its most variables, and the rounds from which CMA-ES takes its place.
SELF_ADAPTIVE, SELF_ADAPTIVE_UP_TO, CMA_ROUNDS = (0.2, 1.5, 0.25), 300, 60

# Under noise.
NOISY_EVOLUTION_SHARE, NOISY_SPREAD, NOISY_GROWS_FROM, NOISY_GENERATIONS = 0.4, 0.2, 300, 60

"""The solvers' tuning constants. docs/solver.md explains the methods that they steer.

They trade time against width and gap. Every plan is also checked on the exact device model, and on a feeder
by AC power flow. Few of them come from a recorded search, so each comment says what the value trades off
and where the effect shows:

- "speed" is `python -m benchmarks.speed windows`, which prints the time and the gap of each window;
- "paper" is `python -m benchmarks.paper`, which does the same for `nested-ccg`;
- "harm" is `python -m benchmarks.harm`, which counts harm and width in drawn scenarios;
- a name that begins with `test_` is a test or a file in tests/evaluator.

No compiled kernel may read this module. numba freezes a global into the machine code, so a value that is set
while the program runs would not reach it. So three choices stay beside their kernels: the starting point
(`packs.fill`, `riccati.start`), the barrier's weight on a store's losses, and the switch to sheared
coordinates (`riccati.factorise`).
The dispatch of a band without a plan keeps its costs and limits in `given_band`, beside its programs.
"""

# The interior-point method (solvers/interior.py)

# A solve that needs more iterations counts as broken down. The large fleets of "speed" need about 17.
MAX_ITERATIONS = 120
# The largest residual of a solution that counts as feasible. It is a tenth of the least error that
# `model.proof.precision_kw` lets a plan have, so a converged solution passes that check.
FEASIBLE_KW = 1e-6
# The multipliers are trusted once the dual residual has fallen to this share of its first value.
DUAL_FEASIBLE_SHARE = 1e-3
# Rounding can stall the last digits. An iterate within NEARLY_OPTIMAL times the tolerance is accepted after
# STALL_ITERATIONS more that do not finish. Looser values end sooner, and show as a larger gap in "speed".
NEARLY_OPTIMAL = 30
STALL_ITERATIONS = 5
# Proximal regularisation of the powers and of the multipliers, relative to the problem's own scale. It keeps
# the Newton system solvable where a device has almost no room, and more of it costs iterations. A solve that
# breaks down is repeated with the next factor. See test_any_commands_are_held_within_every_limit.
PRIMAL_REGULARISATION = 1e-4
DUAL_REGULARISATION = 1e-8
REGULARISATION_FACTORS = (1.0, 100.0)
# Where a feeder leaves almost no width, prices are thousands of times their usual size, and so is rounding.
# The powers' regularisation then follows this share of the largest. With a tenth of it the drawn window 21 of
# "speed" ends at a gap of 9 %, and with ten times as much test_ties_of_the_sum_go_to_even_widths fails.
INERTIA_PRICE_SHARE = 0.1
# The relative shifts of the Schur complement's diagonal that are tried until it has a Cholesky factor, and
# the most rounds of iterative refinement that make up for the shift. Each try forms the matrix again.
DIAGONAL_SHIFTS = (1e-15, 1e-12, 1e-9, 1e-7, 1e-4)
REFINEMENT_ROUNDS = 4
# The share of the way to the nearest bound that a step may go. Nearer to 1 takes longer steps, but leaves the
# iterate less well centred. The effect is on the times in "speed".
FRACTION_TO_BOUNDARY = 0.98
# The corrector aims at the duality gap times (predicted gap / gap) to this power. A larger power centres less
# and aims lower. The effect is on the times in "speed".
CENTRING_EXPONENT = 1.5
# A step's weight in the barrier is its minutes and its power range, each to this power. Against equal weights
# this halved the iterations of large fleets, such as those of "speed".
BARRIER_LENGTH_EXPONENT = 0.5
BARRIER_RANGE_EXPONENT = 0.7
# The dual bound takes its multipliers at the first of these relative duality gaps. Below it, rounding blurs
# them faster than they improve. Where it has done so sooner, those at the larger gaps are tried too. See the
# gaps in "speed", and test_the_bound_outlasts_multipliers_that_rounding_spoils.
MULTIPLIERS_AT_GAPS = (5e-5, 5e-4, 5e-3)
# Multipliers that are so many times their usual size blur sooner still, and are also kept at this gap.
# Without that, rounding alone moves the gap of the drawn window 21 between 0.3 % and 2.7 %.
HIGH_PRICES, HIGH_MULTIPLIERS_AT_GAP = 1000.0, 5e-2
# The relative duality gap of a solve that only shows where stores should discharge, and from which the later
# solves start. On `paper-fleet` the two take 16 iterations at this value, and 28 if each goes all the way.
WAYPOINT_GAP = 0.01
WAYPOINT_KW = 1e-3  # its largest residual; where a feeder leaves no width, the last digits take the longest
# A later solve goes back from there toward the usual start, by these shares in the primal and the dual
# variables. Without that, 4 h of `paper-fleet` take 26 iterations and not 15, and the overloaded feeder of
# "speed" 20 and not 13. Half or twice as much makes little difference.
WAYPOINT_RETREAT = (0.01, 0.06)
# Where firm periods are only guessed, the guess is given up once the duality gap is this many times the
# objective. On overloaded feeders that comes after 15 iterations, and the proof after 100. Feasible programs
# stay below 2, and giving up too soon costs only the search for a reference.
HOPELESS_GAPS = 30.0
# Devices in one matrix product of the dense system: more add to the matrix less often, but leave the cache.
# With twice as many, the windows of "speed" take 1 to 7 % longer.
BATCH = 16
# A part of the fleet, which one thread takes, has at least this many steps: about 4 ms for each pass, against
# 0.1 ms to hand it over. More parts than the most would each cost another dense matrix.
STEPS_IN_A_PART, MOST_PARTS = 15_000, 16
DENSE_CELLS = 10_000_000  # the most in all of those matrices together: 80 MB
# The time of a multiplication in the staged system, against one in the dense system's larger products, and
# the multiplications that one stage's calls are worth. They choose the system; see the 4 h rows of "speed".
STAGED_SLOWNESS, STAGE_OVERHEAD = 1.5, 5e5

# Move blocking (model/steps.py, methods/causal). Longer blocks make a smaller problem and a larger gap. The
# 10,600-device rows of "speed" show both, and test_move_blocking_keeps_the_closed_form_width the width.

# Blocks are staggered, and short enough that at least this many devices can change power in each minute.
FREE_EACH_MINUTE = 8
# One device in so many keeps its minute steps. That keeps each minute's multiplier true, and so the bound
# tight. Fewer will do where there are more than LARGE_FLEET devices, and more than NEARLY_ALL_ON of their
# minutes leave a choice of power.
UNBLOCKED_ONE_IN = 10
UNBLOCKED_ONE_IN_LARGE_FLEET = 20
LARGE_FLEET = 3000
NEARLY_ALL_ON = 0.9
# While blocking loses more than this many times the gap asked for, blocks are cut and the problem is solved
# again, up to BLOCKING_ROUNDS solves. They are cut in each minute whose multiplier jumps by more than
# PRICE_JUMP of the multipliers' mean size.
BLOCKING_LOSS_GAPS = 1.5  # above 1, since the bound shows more loss than there is
BLOCKING_ROUNDS = 3
PRICE_JUMP = 0.2
# Where cuts do not help, a window of up to so many steps is solved without blocks, in 2 to 4 times as long.
UNBLOCKED_UP_TO_STEPS = 40_000
# Above this many devices, the unordered bound takes its prices from a sample of so many. More are slower, and
# give a tighter bound. See test_a_sample_gives_a_true_and_close_bound.
UNORDERED_SAMPLE = 500

# The causal band (methods/causal, solvers/smoothing.py). The width that these leave is held against HiGHS by
# test_each_engines_bound_holds_for_the_others_band.

# The most solves for one guess of where each store discharges. Each flips the signs that came out wrong.
SIGN_ROUNDS = 3
# Alternating between charging and discharging in every step is hard on stores and on the channel. It is
# tried only if the band is short of the relaxation by more than this many times the gap asked for.
ALTERNATION_GAPS = 5
# With so few binaries and steps, branch and bound closes a gap that the fast engine leaves. Its time grows
# fast with more, and unbounded it took seconds for one battery.
BRANCH_UP_TO_BINARIES = 16
BRANCH_UP_TO_STEPS = 200

# The narrowed band of a delivery target. `python -m benchmarks.delivery` shows the effect on its width.
# A cost of 1 is worth as much as a factor of e on one period's width.

# The least gap that is asked for. The costs below loosen the bound, and closing the gap would undo them.
NARROWED_GAP = 0.1
# The cost of exceeding the limit on the step between two commands by that limit again. The limit is soft,
# since the devices' own needs can force a larger step.
OVERSTEP_COST = 20.0
# The weight of the quadratic cost that spreads a command over many devices, so that a lost message costs
# little. A store's first and last step count as HANDOVER_PERIODS whole periods, which keeps a car near zero
# power as it arrives and leaves. More of either gives gentler plans and a narrower band.
SPREADING_COST = 0.5
HANDOVER_PERIODS = 10.0
# The share of a device's range of states that no margin takes. With none, a fleet whose margins are all used
# up could not even out a car that arrives within a period, and the period would not be firm.
LEAST_ROOM = 0.1

# HiGHS as the fast engine's second resort (solvers/one_model.py)

# The largest window, in device steps, that is handed to HiGHS, and the nodes of branch and bound that it may
# use. More of either rescues more windows, slowly: "speed" times HiGHS on 106 devices as "plain".
HIGHS_UP_TO_STEPS = 40_000
HIGHS_NODES = 100
# The least gap that it is asked for after a breakdown. A smaller one would take longer. See
# test_highs_takes_over_where_the_fast_engine_fails_and_the_band_says_so.
RESCUE_GAP = 0.03

# The reference trajectory (preparation/reference.py). The effects show in test_feeder_limits.py and in
# test_a_period_that_is_not_firm_leaves_the_others_their_bands.

# A period is firm if its power deviates from a constant by no more than this, the solver's own FEASIBLE_KW.
FIRM_KW = 1e-6
# The costs below rank the aims. Their unit is the cost of 1 kW of deviation for one minute. Wider ratios
# rank more strictly, but condition the program worse.
DISTANCE_COST = 1e-3  # of each kW between a period's command and zero
OVERLOAD_COSTS = (100.0, 0.0)  # linear and quadratic, of each kW beyond a feeder limit
# The same in the solve that finds the least overload. The quadratic term spreads it over time.
LEAST_OVERLOAD_COSTS = (0.3, 30.0)
# The most solves that correct the guess of where each store discharges. Each costs a whole solve.
REFERENCE_SIGN_ROUNDS = 4

# Successive linearisation of the feeder (feeder/limits.py, feeder/linearisation.py). A round costs a solve
# and its AC flows. The `mv_oberrhein` rows of "speed" show the time, and test_feeder_limits.py the width.

# After so many rounds without a plan that passes the AC flow, there is no band.
FEEDER_ROUNDS = 16
# Once a plan has passed, this many more passing plans may win back width, while a linear limit is tighter
# than the AC flow by more than WORTH_A_ROUND of the band's width.
LOOSENING_ROUNDS = 3
WORTH_A_ROUND = 2e-3
# After so many rounds, the margins of limits that are still broken grow until the flow passes. That gives up
# width in order to end.
PATIENT_ROUNDS = 4
# The largest first margin on a linear limit, as a share of the band's width. Without a margin the rounds
# would approach a curved limit from outside, and never pass.
LIMIT_MARGIN = 1e-3
# Further beyond a limit than this many tolerances (30 % of a rating, 0.03 pu), sensitivities can mislead, so
# they are taken at a point nearer to the limit.
FAR_TOLERANCES = 300.0
# One row stands for all limits whose sensitivities have at least this cosine with its own: in the first
# round, in the other patient rounds, and after them. Lower values give fewer rows but may need more rounds.
PARALLEL_COSINE = 0.95
PARALLEL_COSINE_LATER = 0.995
PARALLEL_COSINE_LAST = 0.9999
# A row keeps its coefficients while the new sensitivities have this cosine with them. Many plans are equally
# good, and new coefficients in every round would make the solver hop between them.
KEEP_ROW_COSINE = 0.98

# Nested column-and-constraint generation (methods/two_stage). "paper" shows the effect on time and gap.
# Effort is limited by counts, since a limit in seconds would make the band depend on the machine.

# The most iterations of the outer loop. "paper" needs 3.
CCG_ITERATIONS = 60
# The paper starts with no scenario. Finding the two extreme ones that way is too slow in longer windows.
EMPTY_START_UP_TO_PERIODS = 4
# The ratio between neighbouring tangent points of the logarithm, which keeps its error within 5e-5.
TANGENT_RATIO = 1.02
# The relative gap at which even an easy master problem stops.
MASTER_GAP = 1e-6
# The most linear programs that improve the master's pattern of charging and discharging.
MASTER_SIGN_ROUNDS = 4
# Above LARGE_RECOURSE_VARIABLES in one copy of the fleet, the master is solved only to the gap that was asked
# for: a window of 100 running rooms spent minutes on further digits. Above SMALL_RECOURSE_VARIABLES that
# holds for a master with one scenario, which is seldom the last.
SMALL_RECOURSE_VARIABLES = 2_000
LARGE_RECOURSE_VARIABLES = 10_000
# After so many nodes, or so many of HiGHS's interrupt callbacks, branch and bound stops once it has the gap
# that was asked for. Beyond PATIENCE_ROWS the callbacks are fewer in proportion.
PATIENCE_NODES = 200
PATIENCE_CHECKS = 400
PATIENCE_ROWS = 1_500
# Here it stops even short of that gap. The band then has the status "gap-open".
MOST_NODES = 5_000
# Above so many rows, HiGHS uses its interior-point method and skips its slowest heuristics.
LARGE_ROWS = 12_000
# The `boxes` inner master solves a linear program for each corner of a box. Beyond these limits only an
# ordered pair proves a band. See test_a_long_window_that_no_ordered_pair_proves_shows_its_gap.
MOST_CORNERS = 2**10
MOST_SPLITS = 300
# The `kkt` inner master refuses a pattern with more binaries, which is about one device for one period.
KKT_MOST_BINARIES = 200
# Its big-M values for the multipliers, in units of the largest cost. The least that passes its check is
# taken, since a larger one weakens the relaxation. See test_a_big_m_that_is_too_small_is_caught.
KKT_BIG_MS = (3.0, 30.0, 300.0, 3e3, 3e4)
# `vertices` holds a copy of the fleet for each corner, and refuses more periods or variables than these.
VERTICES_MOST_PERIODS = 8
VERTICES_MOST_VARIABLES = 500_000


# The look-ahead on the feeder (feeder/look_ahead.py, survey.py, schedule.py). Its effects show in "harm".

# Slots are this long for the first hours after the window, and longer from then on. Shorter ones waste less
# of the feeder's capacity where devices come and go, and make the linear program larger.
FINE_SLOT_MIN, FINE_SLOTS_FOR_MIN, COARSE_SLOT_MIN = 15, 240, 60
# The most rounds of AC flow, and within each of adding the minutes that a solution breaks. Most end in two.
LOOK_AHEAD_ROUNDS, SCHEDULE_ROUNDS = 5, 4
# The margin to a limit in the window and after it, in tolerances. The first is above the one that the
# window's own solver keeps. A tolerance counts for at most this share of the fleet's range.
LOOK_AHEAD_MARGINS, LOOK_AHEAD_MARGIN_SHARE = (0.5, 3.0), 0.002
# Costs for each kWh, against 1 for a kWh of floor. They only set an order, with room for a store that leaks.
SCHEDULE_EFFORT_COST, SCHEDULE_OVERLOAD_COST, SCHEDULE_MISSED_LIMIT_COST = 1e-4, 1e3, 3e5
# Of a device that is beyond its limits, as it is uncontrolled. Overload that is added costs twice as much.
SCHEDULE_LACK_COST = 5e3
# Devices x slots that may be added to the program as helpers. HiGHS takes about a second for this many.
SCHEDULE_HELPER_CELLS = 20_000
MOST_WATCHED_LIMITS = 40
# A large fleet is followed in parts, for all cores. The parts take turns of so many devices, or about 30 ms.
# Each has its own sums for every minute and bus, and all together have at most so many: 160 MB.
DEVICES_IN_A_SURVEY, MOST_SURVEYS, SURVEY_CELLS = 272, 8, 5_000_000
# A device with less of the strongest effect on every watched limit is not scheduled.
LEAST_WEIGHT = 0.01
# The change of the fleet's power that shows which way relieves a limit: far above the power flow's rounding.
PROBE_KW = 0.1
# The share by which a schedule's power is cut where it makes the flow diverge.
DIVERGED_SHARE = 0.3
# Against the cost of an overload that the uncontrolled fleet has too: that of any further kW, in the window.
ADDED_OVERLOAD_COST = 100.0


# The virtual battery (methods/battery/, solvers/chains.py).

# The goal's constants were set on the fleets of benchmarks/versus_pyflexad.py, with its first three demands.

# The weights of the goal's logarithms: the power above and below the reference, the capacity, the part of it
# that is carried into the next period, and the depth of the empty state.
BATTERY_WEIGHTS = {"up": 0.15, "down": 1.0, "capacity": 0.15, "recall": 1.1, "depth": 0.6}
# Added to each of those, as a share of the devices' range, so that a term which must be 0 has a logarithm.
BATTERY_TERM_FLOOR = 0.03
# The logarithms' summed weight, against 1 for the waves' mean peak in units of the devices' range. More gives
# a higher upper limit on power and cuts peaks less.
LOGARITHMS_WEIGHT = 0.3
# The power below the reference counts 1 + EARLY_WEIGHT / n^2 times in the n-th period. Without that, an early
# peak is cut by up to 1.3 points less.
EARLY_WEIGHT = 6.0
# The waves' heights from trough to crest, as shares of the devices' range; their least and greatest length,
# in windows; and the numbers of lengths and of phases. Lower waves ask for energy, and higher ones for power.
WAVE_HEIGHTS, WAVE_LENGTHS, WAVE_COUNTS = (0.4, 0.8), (0.2, 1.5), (7, 12)
# A limit that is this share of the range away from binding gets 1/e of the price of one that binds.
WAVE_SOFTNESS = 0.005
# The share of a change in the waves' slope that the first round follows. It falls to 0 by the last.
SLOPE_STEP = 0.7
# The outline's first reach and first step, and the rounds of its search: in a window's first solve, and in
# those after the AC flow has changed the limits. 12 rounds cut a peak within 1 h by 1 to 2 points less.
FIRST_REACH, FIRST_REACH_STEP, OUTLINE_ROUNDS = 0.25, 0.04, (18, 5)
# The duality gaps while the outline moves, and at the end. Half of the first takes a third more iterations.
OUTLINE_GAP, BATTERY_GAP = 0.04, 0.002
# A battery's limit on power within this share of the box's width counts as the same as the box's edge. Where
# power alone limits a fleet, the two are that close, and the shape should not flicker.
AS_WIDE_AS_BOX = 0.05
# Under a ramp limit no device moves by more than this many times the median device's range, unless the fleet
# would then span fewer than this many steps. Set on delay-study, where four cars are by far the largest.
# A higher cap lowers the ramp limit. The range is 3 points narrower with 3 medians, and no wider with 5.
EVENED_MEDIANS, EVENED_RANGE_STEPS = 4.0, 4.0
# The most of the last period's capacity that is kept on either side, for the next window to ramp back with.
BRAKING_SHARE = 0.25
# Bounds the stiffness of a row with no room, so that the banded matrix keeps a Cholesky factor.
CHAIN_DUAL_REGULARISATION = 1e-11
# A feeder limit gets rows at the opposite corners too if some bus has this weight of the other sign.
OTHER_SIGN_WEIGHT = 0.05

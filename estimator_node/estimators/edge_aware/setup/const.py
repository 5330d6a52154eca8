"""Every constant of the filter, with its unit and its reason. `tuning.py` scales them."""

# ---- Evidence, in standard deviations

# A current or a diode's voltage this far from zero has a sure sign.
SURE_SIGN_DEVIATIONS = 2.0
# A difference this large is not put down to chance: a gate's from its edge, a reading's from a
# fault's prediction, a parameter's from its former value, or a sum of corrections from zero.
TELLING_DEVIATIONS = 3.0
# A reading past this is an outlier. In a blocked arm, a current within it is noise.
GATE_DEVIATIONS = 5.0

# ---- The prior

# The first σ of one module's elastance against the others', as a share. Capacitors' tolerance.
ELASTANCE_PRIOR_STD = 0.1
# The first σ that all elastances share, as a share. A batch of capacitors errs alike.
BATCH_ELASTANCE_STD = 0.12
# The first σ that all voltages share, in rated voltages. The modules may be empty.
UNKNOWN_LEVEL_SHARE = 0.4
# At its rated current, about what share of its voltage an arm's inductor takes, a module's
# resistances take, and a module ripples by.
USUAL_REACTANCE_SHARE = 0.15
USUAL_LOSS_SHARE = 0.005
USUAL_RIPPLE_SHARE = 0.05
# The σ of a current sensor's offset, as a share of the largest current that it is there for.
CURRENT_OFFSET_SHARE = 0.005
# The σ, in rated voltages, that the other arm's steps leave if a probe spans the arm's inductor.
# They come back in every cycle, so they do not average out.
OTHER_ARM_ERROR_SHARE = 0.01
# Bounds on the nameplate's capacitance over the true one, so that nonsense cannot flip its sign.
LEAST_ELASTANCE = 0.1
MOST_ELASTANCE = 20.0
# An estimate or σ past this many rated voltages is nonsense, and the filter begins again.
MOST_VOLTAGE_SHARE = 5

# ---- Long arms

# From this many modules on, P is updated a block of samples at a time.
LONG_ARM_MODULES = 40
# The longest block, in samples and in output cycles. A longer one is quicker and less exact.
MOST_BLOCK_SAMPLES = 64
MOST_BLOCK_CYCLES = 0.33
# The longest under several sensors with clamps, whose charge crosses from one sensor to the next.
MOST_CLAMPED_BLOCK_SAMPLES = 12
# A block has one sample for each two modules past these, as its cost grows with the arm.
MODULES_WITHOUT_A_BLOCK = 24
# The most modules in a group of P. Larger groups cost more each, and smaller ones more to join.
GROUP_MODULES = 40
# Readings of one section in a block. Their Cholesky factor costs their cube.
MOST_BLOCK_READINGS = 80
# A block is at most this many times shorter than the run so far.
SAMPLES_PER_BLOCK_SAMPLE = 8
# The gates of this many samples are enough to judge whether they hide a module.
KEPT_GATE_SAMPLES = 8000
# Bits that a float holds exactly.
GATES_PER_NUMBER = 52
# The share by which P comes out too small, for each sample of a block.
BLOCK_VARIANCE_SHARE = 0.015

# ---- The modulator

# It bounds the edges in one interval, and so the work and the memory.
MOST_CARRIER_PERIODS_PER_SAMPLE = 100
# The noise of a comparator's margin, in carrier heights: a PWM counter's last bit or two.
MARGIN_JITTER = 5e-4
# The share of wrong gates past which mid-interval is the better guess for an edge.
UNLOCKED_MISFIT = 0.04
# How far a reference typically moves, per radian of the output.
REFERENCE_PER_RAD = 0.3
# The σ by which one surprising gate may widen the tracker, so that a corrupt one does little harm.
MOST_SURPRISE_DEVIATIONS = 4.0
# A balanced module's typical distance from its arm's mean, in rated voltages.
USUAL_SHORTFALL = 0.005
# The distance at which a rig's own balancer is taken to saturate, in rated voltages.
MOST_SHORTFALL = 0.05
# Duty per rated voltage. It bounds the gain that the gates can suggest for such a balancer.
MOST_BALANCING_GAIN = 20.0
# Turns squared. The carrier's phase could then be anywhere, and is acquired anew.
LOST_PHASE_VARIANCE = 0.05
# Output cycles out of lock, after which the phase is acquired anew.
CYCLES_TO_REACQUIRE = 3
# A margin at which no offset of the rig's own would keep a module off, in carrier heights.
CLEARLY_ON_MARGIN = 0.1
# A module that stays off at that margin for this many samples has been taken out.
BYPASSED_AFTER_SAMPLES = 2
# The search for a level-shifted carrier's phase averages at least this many samples.
LEAST_SEARCH_SAMPLES = 40
# A latch this close to the controller's step takes the new value, as a PWM unit's registers do.
LATCH_TIE_SAMPLES = 0.01
# A latch is repeated for this long, since the tracked phase may step across it.
RELATCH_SAMPLES = 0.5
# So many more gates must fit a latch at a folded carrier's other peaks, before those are taken.
OTHER_PEAK_GATES = 4
# The σ of an edge that could be anywhere in its interval, in samples: about 1/√12.
UNPLACED_EDGE_STD = 0.3
# A recorded duty this close to 0 or 1 is taken for it, as files keep four digits.
DUTY_ROUNDING = 1e-4
# The furthest that a recorded duty may move the modulator's edges before they are given up.
MOST_NUDGE_SAMPLES = 0.1
# For how long an error in the tracked reference keeps its sign, in quarter cycles.
REFERENCE_ERROR_LIFE = 0.2
# The error of the reference that the state INDEX_ERROR can stand for, in carrier heights.
SETTLED_MARGIN = 0.006
# The σ of an edge that a controller's step places, and no carrier.
HELD_EDGE_STD_S = 0.1e-6
# The σ of that step's place between two samples, until calibration has stated it.
HELD_STEP_STD_SAMPLES = 0.2
# How many σ of its time sooner or later a toggle may have been.
EDGE_REACH_DEVIATIONS = 2.5
# How differently the controller and the filter may see two modules, in rated voltages.
SORTING_SCATTER_SHARE = 0.003
# Of any module against the likeliest to have made a pulse. A controller may sort by another rule.
LEAST_PULSE_ODDS = 0.1
# Over how many sortings the share that swap gates is averaged.
SWAP_MEMORY_SORTINGS = 100
# Of a duty under level-shifted carriers: a pulse may go to the wrong module unnoticed.
MISSED_PULSE_VARIANCE = 2e-4
# Of a failed module's duty. It follows the current, whose sign is known only at the samples.
FAILED_DUTY_VARIANCE = 0.05
# No duty is known better than this.
LEAST_DUTY_VARIANCE = 1e-06

# ---- The current

# How many harmonics, from the mean upward, stand in for a lost current.
CURRENT_HARMONICS = 5
# A current that repeats this often to the last bit is taken to be frozen.
FROZEN_CURRENT_SAMPLES = 4
# A jump that lasts longer than this is real.
LONGEST_SPIKE_SAMPLES = 2
# A second difference of this many σ is a spike.
SPIKE_DEVIATIONS = 20
# Before this many samples, the noise is too little known to tell one.
SAMPLES_TO_JUDGE_SPIKES = 10
# Over how many samples either sensor's noise is averaged: its σ is then known to 3 %.
NOISE_MEMORY_SAMPLES = 500
# Per sample, how fast the slope follows what the harmonics miss. Faster would follow the ripple.
SLOPE_RATE = 0.25
# The share of the current's scatter that is noise. The rest is ripple, which the model explains.
WHITE_CURRENT_SHARE = 0.15
# By what share of its RMS value the current may change unseen while its sensor is out.
UNSEEN_CURRENT_SHARE = 0.2
# The share of the current's variance that differs between modules inserted at different times.
UNSHARED_CURRENT_SHARE = 0.005
# For how many output cycles the voltages are carried on without gates, or with neither sensor.
COASTING_CYCLES = 5
# An extreme reading that repeats this often, with none beyond, is the end of the sensor's range.
CLIPPED_REPEATS = 12
# If this share of all other readings repeats too, the signal simply has few values.
FEW_VALUES_SHARE = 0.3

# ---- The circuit

# Steps in one interval. A clamp too fast for these is slowed, which hardly changes its charge.
MOST_CLAMP_STEPS = 16
# How far from rated voltage, as a share, a capacitance is taken to go on changing.
STIFFENING_RANGE = 0.25
# A clamp's forward voltage is not quite Gaussian, nor the error of its charge white. These scale
# its σ, the slope, the variance that lasts, and the error of the charge moved. They sit in a broad
# optimum on random converters.
CLAMP_SPREAD_SHARE = 0.85
CLAMP_SLOPE_SHARE = 0.75
CLAMP_LASTING_FACTOR = 2.0
CLAMP_CHARGE_ERROR = 0.7
# Past this many σ of its forward voltage, a clamp's diode is in a known state.
CLAMP_SURE_DEVIATIONS = 4.0
# The share by which its charge is then off, from its inductance and resistance alone.
CLAMP_SURE_CHARGE_ERROR = 0.3
# How far a clamp's current may be off: this share of itself, and what its voltage's doubt drives.
CLAMP_CURRENT_ERROR = 0.5

# ---- The arm's voltage

# The least noise that the arm voltage is taken to have, as a share of the link: the model's error.
LEAST_NOISE_SHARE = 8e-6
# The first guess of that noise where `[sensors]` states none, as a share of the link.
UNSTATED_NOISE_SHARE = 0.003
# For this many samples, the edges' noises are still guesses that follow the sensor's.
GUESSING_SAMPLES = 2000
# So many first readings are in doubt, since no gate can yet catch an outlier among them.
FIRST_READINGS = 60
# The σ, in junction drops, for a switch whose current a clamp may hold at zero. It recurs in every
# cycle, and on modules of low voltage would lead capacitances astray.
HELD_JUNCTION_DROPS = 2.0
# Toggles are counted by their age at the sensor, in bins that each end so many times later than the
# last. As many again count those that have yet to reach it.
AGE_BINS = 12
FIRST_BIN_S = 0.5e-6
BIN_RATIO = 1.7
# These span 4 µs, in which a sensor of 100 kHz covers most of a step.
NEAR_BINS = 5
# For how long past the stated settling an edge may still be found to disturb a sample.
EDGE_MEMORY_S = 120e-6
# Until the samples show otherwise, any sensor may follow an edge with this time constant.
UNSTATED_SETTLING_S = 4e-6
# The most that this adds at first, as a share of the noise's variance. More wastes a fast sensor.
FIRST_EDGE_SHARE = 0.05
# The error of a stated response, as a share of what it has yet to settle.
STATED_RESPONSE_ERROR = 0.02
# No edge is known better: drivers and switches differ by this much.
EDGE_ERROR_S = 25e-9
# An edge's noise may have to fall a millionfold, so it is learnt fast at first. The rate per
# reading; the readings after which that has halved; and its floor. Later it must be slow, or a
# module's fault would be put down to the edges.
FIRST_EDGE_RATE = 0.3
EDGE_HALVING_READINGS = 100
LAST_EDGE_RATE = 0.01
# The least noise of all modules' edges, as a share of the sensor's. From zero it could not grow.
LEAST_EDGE_SHARE = 0.01
# An error that comes back in every cycle averages out as if a cycle had only this many readings.
INDEPENDENT_READINGS_PER_CYCLE = 20
# With all gates off for long, only a blocked arm shows this share of a module.
BLOCKED_MODULE_SHARE = 0.2
# Dead time cannot show this many modules at once.
MORE_THAN_DEAD_TIME_MODULES = 2.5
# Of the modules' sum. A blocked arm that shows less carries no current through them.
WHOLE_ARM_SHARE = 0.75

# ---- Changes in the modules

# A voltage has stepped once this many readings in a row that hold its module have been outliers,
# and for this long. A sensor's or a junction's errors near an edge or a zero are over sooner.
OUTLIERS_OF_A_STEP = 8
STEP_AFTER_S = 0.001
# The σ that one step adds to each module, in rated voltages. It doubles while steps keep coming.
FIRST_STEP_SHARE = 0.05
# Over how long the signs are averaged that must reach σ well within the promised 30 ms.
PROMPT_MEMORY_S = 0.01
# A bias under this share of rated voltage is put down to the model, however significant.
LEAST_BIAS_SHARE = 0.001
# A bias of this many σ reopens the parameters. Hundreds are tested at every sample.
BIAS_DEVIATIONS = 6.5
# How much of a bias that all modules share is left out, since the filter soon corrects that.
SHARED_BIAS_SHARE = 0.7
# The arm charges once its level is this far from where the parameters were learnt, and until it
# moves less than this in a cycle. In rated voltages.
CHARGING_SHARE = 0.25
STEADY_SHARE = 0.01
# How often in an output cycle the dormant states' evidence is weighed.
DORMANT_CHECKS_PER_CYCLE = 2
# A dormant state wakes at evidence of this many σ, if its mean is also this many prior σ. Small
# faults of the model pass for an ESR, the first, so that one must be gross.
WAKING_DEVIATIONS = 4.0
WAKING_SIZES = (4.0, 0.7, 0.7)
# This share of a prior σ is put down to the model, and not reported.
DORMANT_MODEL_SHARE = 0.2
# An awake state's random walk between two checks, as a share of its prior σ.
AWAKE_WALK_SHARE = 1e-3
# The share of the variance that a dormant state may hide which is reported, less this share of a
# voltage's own variance, whose process noise allows for some.
HIDDEN_REPORTED_SHARE = 0.5
HIDDEN_COVERED_SHARE = 0.3

# ---- Failed switches

# No fault is looked for in so many first readings, from which the edges' noise is learnt.
READINGS_BEFORE_FAULTS = 240
# How far the step of one whole module may be from its estimate, in rated voltages.
FAULT_MODEL_ERROR = 0.1
# An emptier module, in rated voltages, cannot be told from a bypassed one.
LEAST_TELLING_VOLTAGE = 0.3
# Scores count telling readings. A prediction that spans a whole module pays this, which dead time
# alone cannot earn back.
VAGUE_PREDICTION_COST = 0.1
# For so many samples after an outlier a long arm's faults are weighed. A real one gives more.
LOOK_AFTER_OUTLIER_SAMPLES = 24
# The scores at which a fault is suspected and named, and the most, so that it can be unsaid.
SUSPECTED_SCORE = 2.5
NAMED_SCORE = 12.0
MOST_SCORE = 40.0
# What a reading that refutes a fault takes from its score, and the share of a clear reading that
# one near an edge is worth.
REFUTED_COST = 2.5
NEAR_AN_EDGE_WORTH = 0.375
# How many more readings must refute every other fault, before one is named at once.
CLEAR_LEAD = 3.0
# The most of the recent outliers that a fault may leave unexplained.
MOST_MISSED_SHARE = 0.25
# For how long that evidence is kept, and waited for: a cycle, but at most these seconds.
MOST_FAULT_MEMORY_S = 0.05

# ---- Trust, and what is reported

# Over how many output cycles the signs of trouble are averaged.
TRUST_MEMORY_CYCLES = 2.0
# A cause is named once it has lasted this many cycles, and withdrawn once gone as long.
CYCLES_TO_NAME = 5.0
# The share of wrong gates past which the modulator is not the stated one.
UNFIT_MISFIT = 0.015
# More outliers than this share, away from edges, are a misfit.
REJECTED_SHARE = 0.15
# A sensor that clips in more than this share of the samples is named.
CLIPPED_SHARE = 0.01
# The scatter, in rated voltages, that the other arm's steps give a probe across this whole arm.
OTHER_ARM_SCATTER_SHARE = 0.25
# The share of the readings' worth that the noise near edges may take.
EDGE_NOISE_SHARE = 0.6
# Scatter past this share of the link is a misfit. So is one past so many times the stated noise,
# down to the last share.
SCATTER_SHARE = 0.015
SCATTER_FACTOR = 2.0
LEAST_SCATTER_SHARE = 0.002
# By what factor most of an arm's capacitances can differ from the nameplate.
PLAUSIBLE_FACTOR = 2.0
# A module cannot charge itself. If its leakage is surely below this, the model has a clamp that
# the converter lacks. In module voltages per second.
IMPOSSIBLE_LEAKAGE_PER_S = -0.25
# A σ past this share of rated voltage is too wide to act on.
USEFUL_STD_SHARE = 0.01
# A clamp that carries this share of the arm's RMS current for good is not really there.
IMPOSSIBLE_CLAMP_SHARE = 0.15
# A current's lag is corrected by its slope, which holds only up to this angle of the output.
MOST_CURRENT_LAG_RAD = 0.1
# Each σ gains this share of an error that was absorbed, and of the mean innovation under a misfit.
MISFIT_SHARE = 0.5
# And this share of what few readings or none have checked: how far the model alone has moved the
# arm, and how far a module is from the arm's mean while its σ in P is past MODEL_ERROR_SHARE.
UNCHECKED_SHARE = 0.35
# The most of that distance which counts, in rated voltages, so that protection still tells a module
# that is further off. Sampling that hides modules, of which the user is warned, has no such limit.
MOST_APART_SHARE = 0.12
# What wrong parameters may have left in a module, in rated voltages: in doubt, or after charging.
MODEL_ERROR_SHARE = 0.005
# An absorbed error is at most this many times the mean innovation that it leaves.
MOST_PULL_INNOVATIONS = 3.0
# A correction counts toward an absorbed error with at most this share of rated voltage.
LEAP_SHARE = 0.002
# At no load the junctions' sign follows the gates. This share of their drops then looks like
# voltage.
UNSURE_JUNCTION_SHARE = 0.6
# An edge's error recurs, and passes unseen. Its bias, as a share of the noise that edges add.
EDGE_BIAS_SHARE = 0.45
# The share of readings that may be off by a module with no edge near them.
STRAY_SHARE = 0.1
# Of the inserted share since the recorded gates, if the carriers foretell it and if not.
FORESEEN_DUTY_VARIANCE = 0.01
UNFORESEEN_DUTY_VARIANCE = 0.25
# Noise averages out of a capacitance and the model's errors do not. They grow to this many times
# the variance in P, and are halfway there after these seconds.
CAPACITANCE_MODEL_FACTOR = 2.0
CAPACITANCE_SETTLES_S = 2.0
# A run of fewer output cycles is too short to warn of anything.
CYCLES_BEFORE_WARNINGS = 3
# A cause that lasted under this share of the longest was a stage on the way to that.
LESSER_CAUSE_SHARE = 0.2

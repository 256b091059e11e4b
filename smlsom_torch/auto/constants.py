"""The constants of the default method, each with its reason."""

# The rows and their space.

#: The first sample. Structure that it shows to be finer than itself draws in more rows.
SAMPLE_ROWS = 2**14
#: The sample grows, up to this size, while it holds fewer than so many rows for each cluster.
MOST_SAMPLE_ROWS, ROWS_A_CLUSTER = 2**18, 24
#: The principal components that ``reduce="auto"`` keeps.
DIMENSIONS = 128
#: Up to this many columns a row's length is its place. In more, it tells only how typical it is.
FLAT_DIMENSIONS = 10
#: The neighbours whose differences from a row show the directions that do not matter.
METRIC_NEIGHBOURS = 5
#: The rows on which levels are measured, and those whose neighbours show the metric and a gap.
#: More only cost time.
PROBES, SEARCHED_PROBES = 2048, 1024
#: Added to the differences' variances, in means of them, so that no faint direction dominates.
METRIC_RIDGE = 0.3

# The graph.

#: A row's links. They must reach past its own paraphrases, yet stay mostly inside its class.
NEIGHBOURS = 30
#: How fast a link fades with its squared length, in units of the usual one, and how far in all.
FADING, MOST_FADED = 2.0, 3.0
#: How much that unit is the whole map's and not the row's own, so that dense classes stay whole.
SHARED_SPACING = 0.6
#: Up to this many columns, clusters may be curves and sheets that pass close to one another.
THIN_DIMENSIONS = 4
#: There, a row's spacing is the distance to at least this neighbour. Nearer ones clump by chance.
SPACING_RANK = 5
#: There, the weight of a link from a stray row to a dense region, which cannot be cut.
STRAY_HOLD = 0.03
#: The links by which rows gather into the first nodes, and the rounds in which they do.
GATHERING_LINKS, GATHERING_ROUNDS = 10, 6
#: The share of nodes that may move in one round. If all did, pairs would swap for ever.
MOVABLE = 0.65

# The ladder.

#: The ratio of cluster counts between rungs, and between those of many clusters.
RUNG, FINE_RUNG = 1.25, 1.5
#: A rung ends early where a join costs this many times the one before it.
LEAP = 4.0
#: The rounds of moves at each rung.
MOVES = 4
#: How much a move heeds the distance to a group's mean, beside the links that groups leak.
PULL = 4.0
#: The weight of links between near groups, beside the true ones, when joins must be balanced.
BRIDGING = 0.3
#: What moves is a unit of nodes. There are at least this many, and this many for each group.
FEWEST_UNITS, UNITS_A_GROUP = 600, 4

# The levels.

#: A level whose merit is lower by this much is e times less likely to be the one that is meant.
DOUBT = 0.18
#: What it counts that a level stands out from others, and the factor of its count that they span.
PROMINENCE, SURROUNDINGS = 2.0, 2.0
#: The most levels that a user looks at.
MOST_LEVELS = 5
#: A level that cuts less than this share of the links' weight cuts next to none.
SEPARATED = 1e-3
#: One that cuts less than the first share has a clean gap; less than the second, a narrow neck.
CLEAN, NECK = SEPARATED / 10, SEPARATED * 10
#: A separated level finer than the best one wins if it has this share of its silhouette.
AS_COMPACT = 0.9
#: A coarser one must have a lower collision, and at least this share of the best one's clusters.
LOPSIDED, AS_MANY = 0.4, 1 / 3
#: A cluster that leaks more than this share of its own is a piece of another, however small.
LOOSE = 0.15
#: Among thin clusters, a share this small for each cluster is as good as none.
UNLINKED = 1e-6
#: What it counts there that a level severs little, beside the leap to what the next one severs.
SPARING = 0.2
#: A map keeps this many nodes for each cluster, to follow its shape, and for each √n rows.
NODES_A_CLUSTER, NODES_A_ROOT = 6, 6
#: Batch sweeps that settle the nodes once the clusters are known.
SWEEPS = 1

# One giant class.

#: Clusters may be its parts if they cut more of the links than this, and have a lower silhouette.
PARTS = 0.15, 0.2
#: What the giant's size and a cluster's links into it count, beside a relative squared distance.
GIANT_PRIOR, GIANT_LINKS = 0.02, 0.1
#: The links into the giant, beside those of its usual part, that count neither for nor against.
GIANT_HOLD = 0.75
#: The least and the greatest share of the rows that a giant holds.
GIANT_SHARES = 0.6, 0.95

# Tight groups, such as faces or duplicates.

#: The neighbours among which a row must see the end of its group.
GAP_NEIGHBOURS = 64
#: The half-width of a gap between squared distances, as a logarithm.
GAP_WIDTH = 0.08
#: A gap is clear if this many rows see across it for each link that falls in it.
GAP_CLARITY = 4.0
#: Or else if, beyond doubt, this many times as many links have some shorter length.
VALLEY = 2.0
#: Rows this close, as a share of the variance, differ by rounding. They are copies, not a group.
COPY = 1e-5

# The test of fit.

#: The skewness of the cosines within clusters above which the clusters have parts.
SKEWED = 0.25
#: The most that one Gaussian row adds to the dispersion, so that no outlier decides it.
MOST_DISPERSION = 25.0
#: The same for the test of light tails, which scattered noise must not outweigh.
TAIL_DISPERSION = 3.0
#: The least share by which light tails lower that dispersion, however many the rows.
LIGHT_TAILS = 0.03
#: The standard errors that prove light tails: fewer if the links too show clusters well apart.
ERRORS = {False: 3.0, True: 1.5}
#: The most nodes that overlap at one row, as far as that test goes.
OVERLAPPING = 6
#: Fewer rows than this, in many columns, cannot estimate a mixture.
FEWEST_MIXED_ROWS = 64
#: The principal components in which a mixture is fitted, given eight rows for each.
MIXTURE_DIMENSIONS = 64
#: A mixture's tables are dense, so it has at most this many nodes.
MOST_MIXED_NODES = 2048
#: The most reassignments in a cycle: while many nodes are going, and once few are.
HURRIED, CAREFUL = 1, 16
#: A cycle that deletes no more than this share of the nodes deletes few.
FEW = 1 / 8
#: The dispersion above which rows do not follow their nodes' distributions.
GAUSSIAN_MISFIT, COUNT_MISFIT = 1.2, 1.5
#: A mixture of whose first nodes this share are left started too small.
CROWDED = 0.7

"""The tuned constants of the default method. ``benchmarks.constants`` halves and doubles each."""

#: The rows that a search sees at first. Up to twice as many are taken whole.
SAMPLE_ROWS = 2**14
#: The rows on which an average, such as a level's silhouette, is estimated.
PROBES = 1024
#: The principal components that ``reduce="auto"`` keeps. A mixture gets half as many.
DIMENSIONS = 128
#: Up to this many columns a row's length is its place. In more, it tells only how typical it is.
FLAT_DIMENSIONS = 10
#: A row's links, which must reach past its own paraphrases yet stay mostly inside its class.
NEIGHBOURS = 24
#: The nearest of them, which are taken to be of the row's own kind.
CLOSE = 5
#: Added to the variances between close rows, in means of them, so that no faint one dominates.
RIDGE = 0.25
#: How fast a link fades with its squared length, in units of the rows' spacing.
FADING = 2.0
#: The sweeps that follow a cut.
SWEEPS = 4
#: A map has this many nodes for each √n rows, or one a cluster if that is more.
NODES_A_ROOT = 6

#: How much nearer than the next ones a group's rows are by chance, as a log ratio times √d.
CHANCE = 2.0
#: Below this intrinsic dimension rows lie along chains, and bottlenecks outweigh silhouettes.
THIN = 3.0
#: The nats by which a bottleneck counts in full, in two dimensions or more.
SHARPEST = 3.0
#: A clean cut severs under this share of one row's link weight. Chance gaps in a ring sever more.
CLEAN = 0.05
#: Added to each level's silhouette as topics, so that the faintest ones decide nothing.
WEAK = 0.02
#: The price of longer labels: the nats of merit lost from one cluster to one for each row.
BREVITY = 0.5
#: The power by which the odds against intrusion count for identities.
PURITY = 0.15
#: A level whose merit is lower by this share is e times less likely to be the one that is meant.
DOUBT = 0.2
#: The silhouette above which small groups are taken for near copies.
TIGHT = 0.5
#: Near copies do little harm while they fill under this share of the closest links.
COPIES = 0.1
#: A level has a gap if the joins that it leaves are all longer than those it makes, by this log.
GAP = 0.2
#: The intrusion of arbitrary small pieces of one cloud is over twice this.
DISTINCT = 0.15

#: Rows are no one cloud if over this share have a closer neighbour than their mirror image has.
LOPSIDED = 2 / 3
#: The skewness of the cosines within clusters above which the clusters have parts.
SKEWED = 0.25
#: The excess of dispersion above which rows do not follow a mixture's nodes.
MISFIT = 0.2
#: A mixture that adds more clusters than this to a distinct level may only be tiling it.
TILES = 4
#: It is, unless its median node saves this many times its price.
SAVING = 4.0

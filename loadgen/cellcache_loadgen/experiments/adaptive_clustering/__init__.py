"""Hajri and Assaad's figures 2 to 5, and their method on real cell sites with real requests."""

from collections.abc import Sequence
from math import pi

import numpy as np
from scipy import sparse

from cellcache.planning.fractions.clustering import cluster_users
from cellcache.planning.fractions.optimum import Floats
from cellcache_loadgen.experiments.adaptive_clustering import town
from cellcache_loadgen.experiments.adaptive_clustering.town import Demand, Hits
from cellcache_loadgen.experiments.over_seeds import percent, series, spread
from cellcache_loadgen.findings import Chart, Findings, Headline, RunSettings, Table, Value
from cellcache_loadgen.places import SiteFile
from cellcache_loadgen.traces import read_trace

CLUSTERS = 10
DENSITY = 2.0
"""Cells to the km². The paper gives none."""
RADII = (0.2, 0.4, 0.6, 0.7, 0.8, 1.0, 1.2)
DENSITIES = (0.5, 1.0, 2.0, 4.0, 8.0)
SIZES = (5, 10, 25, 50, 100)
REAL_SIZE = 50
REAL_RANGES = (150, 300)
_NAMES = (
    "Clusters: formula",
    "Clusters, scattered (the paper)",
    "Clusters, by place (cellcache)",
    "Most popular",
    "Popularity ranks, by place",
)
"""Of the fields of `Hits`."""


def run(settings: RunSettings) -> Findings:
    seeds = settings.seed_range(5)
    sweeps = []
    for seed in seeds:
        settings.progress(f"Poisson cells, seed {seed}")
        sweeps.append(_sweep(seed, towns=1 if settings.quick else 6))
    by_radius, by_density, by_size = (np.array(samples) for samples in zip(*sweeps, strict=True))

    at_800 = Hits(*by_radius[:, RADII.index(0.8)].T)
    gain = np.divide(at_800.scattered, at_800.most_popular)
    placed_gain = np.divide(at_800.placed, at_800.most_popular)
    dense = Hits(*by_density[:, DENSITIES.index(4.0)].T)
    dense_gain = np.divide(dense.scattered, dense.most_popular)
    denser = Hits(*(by_density[:, DENSITIES.index(4.0)] / by_density[:, DENSITIES.index(DENSITY)] - 1).T)
    larger = Hits(*(by_size[:, -1] - by_size[:, 0]).T)
    gap = float(np.abs((by_radius[..., 0] - by_radius[..., 1]).mean(axis=0)).max())
    counts, curve = _cluster_counts(settings, seeds)
    claims = [
        ("Fig. 2: hits over most popular at 0.8 km", "3×", spread(gain, unit="×", digits=2)),
        ("The same, with cells given out by place", "", spread(placed_gain, unit="×", digits=2)),
        ("The same, scattered, at 0.7 km and twice the density", "", spread(dense_gain, unit="×", digits=2)),
        ("Fig. 2: widest gap between formula and simulation", "validated", f"{gap:.3f}"),
        ("Fig. 3: gain from denser cells at 0.7 km, clusters", "26%", percent(denser.scattered)),
        ("Fig. 3: the same, most popular", "none", percent(denser.most_popular)),
        ("Fig. 4: points gained from 5 to 100 objects a cell", "rises", spread(larger.scattered, 100)),
    ]
    return Findings(
        title="Adaptive user clustering (Hajri and Assaad)",
        summary=f"At 0.8 km, clustering gets {gain.mean():.1f} times the hits of most-popular caching, and "
        f"{placed_gain.mean():.1f} times when cells are given out by place. The paper reports 3.",
        headlines=[
            Headline("Hits over most popular, 0.8 km", float(gain.mean()), "ratio"),
            Headline("With cells given out by place", float(placed_gain.mean()), "ratio"),
        ],
        figures={
            "gain_at_800_m": float(gain.mean()),
            "gain_at_800_m_by_place": float(placed_gain.mean()),
            "formula_gap": gap,
        },
        tables=[
            Table("The paper's claims", ["Claim", "Paper", "Ours"], claims),
            counts,
            *_real(settings, seeds),
        ],
        charts=[
            _chart("Figure 2: range", "Range (km)", RADII, by_radius),
            _chart("Figure 3: density, at 0.7 km", "Cells per km²", DENSITIES, by_density),
            _chart("Figure 4: capacity, at 0.8 km", "Objects a cell", SIZES, by_size),
            curve,
        ],
        notes=[
            f"The paper gives no density, catalogue or skew. Here {town.USERS} users fall at random into "
            f"{CLUSTERS} clusters. Each cluster sends {town.BIAS:.0%} of its requests to {town.FAVOURITES} "
            f"of {town.OBJECTS:,} objects. There are {DENSITY:g} cells to the km², of {town.FAVOURITES} "
            "objects each, on 36 km². Denser means 4 to the km². Cells hold their preloads and nothing else.",
            f"Means ± one standard deviation over {len(seeds)} seeds.",
        ],
    )


def _sweep(seed: int, towns: int) -> tuple[list[Hits], list[Hits], list[Hits]]:
    rng = np.random.default_rng(seed)
    requests, shares = town.planted(CLUSTERS, rng)
    demand = Demand.of(requests, cluster_users(requests, rng, "aic").labels, shares)

    def hits(radius: float, density: float = DENSITY, size: int = town.FAVOURITES) -> Hits:
        covers = [town.poisson_coverage(density, 1000 * radius, rng) for _ in range(towns)]
        return town.measure(demand, size, density * pi * radius**2, covers, rng)

    return (
        [hits(radius) for radius in RADII],
        [hits(0.7, density) for density in DENSITIES],
        [hits(0.8, size=size) for size in SIZES],
    )


def _chart(title: str, label: str, x: Sequence[float], samples: Floats) -> Chart:
    lines = [series(name, x, samples[..., n], dashed=n == 0) for n, name in enumerate(_NAMES)]
    return Chart(title, label, "Hit probability", lines, y_unit="share")


def _cluster_counts(settings: RunSettings, seeds: range) -> tuple[Table, Chart]:
    rows, curves = [], []
    for planted in (12,) if settings.quick else (6, 12, 20):
        settings.progress(f"Finding {planted} planted clusters")
        row: list[int | str] = [planted]
        for uneven in (False, True):
            for criterion in ("aic", "bic"):
                found = []
                for seed in seeds:
                    rng = np.random.default_rng([seed, planted])
                    found.append(
                        cluster_users(town.planted(planted, rng, uneven)[0], rng, criterion, limit=50)
                    )
                row.append(spread([clustering.count for clustering in found]))
                if criterion == "aic" and not uneven:
                    tried = sorted(set.intersection(*(set(clustering.scores) for clustering in found)))
                    scores = [[clustering.scores[k] / town.USERS for k in tried] for clustering in found]
                    curves.append(series(f"{planted} planted", tried, scores))
        rows.append(row)
    columns = ["Planted", "AIC", "BIC", "AIC, uneven users", "BIC, uneven users"]
    note = "The search stops at 50. Uneven users make 10 to 390 requests each, the others 200."
    return Table("Clusters found", columns, rows, note), Chart(
        "Figure 5: AIC", "Clusters", "AIC a user", curves
    )


def _real(settings: RunSettings, seeds: range) -> list[Table]:
    sites = settings.trace("melbourne-cell-sites.csv")
    names = ["movietweetings-fortnight.csv"] if settings.quick else ["movietweetings.csv", "movielens.csv"]
    paths = [path for name in names if (path := settings.trace(name))]
    if sites is None or not paths:
        return []
    centres = np.array([site.position for site in SiteFile(sites=sites).read(None, 0)])
    rows: list[list[Value]] = []
    for path in paths:
        settings.progress(f"{path.name} on {sites.name}")
        training, counted = read_trace(path).split(0.5)
        shape = len(training.users), len(training.objects)
        requests = sparse.csr_array((np.ones(len(training)), (training.user, training.object)), shape)
        later = np.bincount(counted.object, minlength=shape[1]).astype(float)
        hits: dict[int, list[Hits]] = {radius: [] for radius in REAL_RANGES}
        for seed in seeds:
            rng = np.random.default_rng(seed)
            demand = Demand.of(requests, cluster_users(requests, rng, limit=len(centres)).labels, later)
            for radius, found in hits.items():
                covers = town.site_coverage(centres, radius, rng)
                found.append(town.measure(demand, REAL_SIZE, covers.sum(axis=0).mean(), [covers], rng))
        rows += [[path.name, radius, *map(percent, np.array(found).T[1:])] for radius, found in hits.items()]
    note = (
        f"{len(centres)} sites in Melbourne (Lai et al., EUA), {REAL_SIZE} objects each. The first half of "
        "a trace trains and the second is counted. No data set has both requests and places, so requests "
        "come from anywhere that the sites cover."
    )
    return [Table("Hit probability on real sites", ["Trace", "Range (m)", *_NAMES[1:]], rows, note)]

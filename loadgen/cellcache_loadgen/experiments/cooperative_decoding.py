"""Chen et al.'s figures 4a to 4c: nodes that each hold part of 240 packets decode a block together."""

import random
from dataclasses import dataclass
from statistics import fmean

from cellcache.coding import Code, Collaborator
from cellcache_loadgen.findings import Chart, Column, Findings, RunSettings, Series, Table

PACKETS = 240
CODE = Code(200 * 64, symbols=200)
"""240 packets at a redundancy of 1.2. The counts do not depend on the size of a symbol."""


@dataclass(frozen=True)
class Setting:
    nodes: int
    parts: int
    """Each node holds one part in this many of the packets."""
    paper: str
    paper_local: float | None
    """The share of symbols that a node decodes itself, where the paper's text gives it."""

    @property
    def name(self) -> str:
        return f"{self.nodes} nodes × 1/{self.parts}"


SETTINGS = (
    Setting(2, 2, "Each decodes half and receives half", 0.5),
    Setting(4, 4, "Each decodes less and receives more", None),
    Setting(4, 2, "Many symbols are decoded rapidly", None),
)


@dataclass
class Trial:
    """One block. Counts are means over the nodes, after each round of peeling and then at the end."""

    local: list[float]
    received: list[float]
    """Symbols that a node first learned from another."""
    peeled: bool
    """Whether belief propagation alone finished."""
    decoded: bool
    sent: float


def decode_together(setting: Setting, seed: int) -> Trial:
    """Deal the packets at random and run the protocol that cells and devices use."""
    chance = random.Random(seed)
    block, ids = chance.randbytes(CODE.length), chance.sample(range(4000), PACKETS)
    hands: list[list[int]] = []
    while len(hands) < setting.nodes:  # Four halves are two deals of all the packets.
        chance.shuffle(ids)
        hands += [ids[part :: setting.parts] for part in range(setting.parts)]
    nodes = [Collaborator(CODE, hand, CODE.encode(block, hand)) for hand in hands]
    local, received = [0.0], [0.0]

    def broadcast(messages: list[bytes]) -> None:
        for node in nodes:
            for sender, message in zip(nodes, messages, strict=True):
                if sender is not node:
                    node.receive(message)

    def count() -> None:
        local.append(fmean(node.local for node in nodes))
        received.append(fmean(CODE.symbols - len(node.missing) - node.local for node in nodes))

    while any(messages := [node.peel() for node in nodes]):
        broadcast(messages)
        count()
    peeled = not any(node.missing for node in nodes)
    if not peeled:
        broadcast([node.reduced() for node in nodes])
    decoded = all(node.done and node.block() == block for node in nodes)
    count()
    return Trial(local, received, peeled, decoded, fmean(node.sent for node in nodes))


def run(settings: RunSettings) -> Findings:
    seeds = settings.seed_range(200)
    trials = {}
    for setting in SETTINGS:
        settings.progress(setting.name)
        trials[setting] = [decode_together(setting, seed) for seed in seeds]
    everything = [trial for some in trials.values() for trial in some]
    peeled, decoded = fmean(t.peeled for t in everything), fmean(t.decoded for t in everything)
    peeling = {setting: _peeled_locally(some) for setting, some in trials.items()}
    columns: list[Column | str] = [
        "Setting",
        Column("Local share while peeling", "share"),
        "Rounds",
        "Symbols peeled",
        Column("Peeling finishes", "share"),
        Column("With elimination", "share"),
        "Sent by a node",
        "The paper",
    ]
    rows = [
        (
            setting.name,
            peeling[setting],
            round(fmean(len(trial.local) - 2 for trial in some), 1),
            round(fmean(trial.local[-2] + trial.received[-2] for trial in some), 1),
            fmean(trial.peeled for trial in some),
            fmean(trial.decoded for trial in some),
            round(fmean(trial.sent for trial in some), 1),
            setting.paper,
        )
        for setting, some in trials.items()
    ]
    local = {f"local_share_{s.nodes}_nodes_1_of_{s.parts}": share for s, share in peeling.items()}
    names = [setting.name for setting in SETTINGS]
    shares = [
        Series("cellcache", names, list(peeling.values())),
        Series("Chen et al.", names, [setting.paper_local for setting in SETTINGS], dashed=True),
    ]
    return Findings(
        title="Cooperative decoding (Chen et al., figure 4)",
        summary="While peeling, a node decodes "
        + ", ".join(f"{share:.0%} of the symbols itself at {s.name}" for s, share in peeling.items())
        + f". Peeling alone finishes {peeled:.0%} of blocks; trading reduced packets finishes {decoded:.1%}.",
        figures={"finished_by_peeling": peeled, "finished": decoded, "trials": len(everything), **local},
        tables=[Table(f"{PACKETS} packets of {CODE.symbols} symbols", columns, rows)],
        charts=[
            Chart("Symbols decoded locally, while peeling", "", "Share", shares, "bars", y_unit="share"),
            *(_progress(setting, some) for setting, some in trials.items()),
        ],
        notes=[
            f"Means over {len(seeds)} seeds, each with its own packet ids. In a round, every node peels its "
            "own packets and sends the others each symbol that it recovers.",
            "The paper's text gives a number only for two nodes. It does not give its degree distribution, "
            "and does not mention stalls.",
            "Unlike a cell's, these packets are not checked beforehand, so a few sets do not decode at all.",
        ],
    )


def _peeled_locally(trials: list[Trial]) -> float:
    local = sum(trial.local[-2] for trial in trials)
    return local / max(1, local + sum(trial.received[-2] for trial in trials))


def _progress(setting: Setting, trials: list[Trial]) -> Chart:
    rounds = range(max(len(trial.local) for trial in trials) - 1)

    def mean_curve(name: str, curves: list[list[float]]) -> Series:
        return Series(
            name, rounds, [fmean(curve[min(at, len(curve) - 2)] for curve in curves) for at in rounds]
        )

    curves = [
        mean_curve("Decoded locally", [trial.local for trial in trials]),
        mean_curve("Received", [trial.received for trial in trials]),
    ]
    return Chart(
        setting.name, "Round of peeling", "Symbols at a node", curves, note=f"The paper: {setting.paper}."
    )

"""Measurements as Markdown tables and a plot."""

import argparse
import os
import platform
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.harness import OURS, ROOT
from benchmarks.workloads import COMPARED, ENLARGED, Peer, Workload

PAGE = ROOT / "docs" / "performance.md"
HEADLINES = {
    "diffusion": "Diffusion, 1e5 paths",
    "tau-leap-low": "Tau-leap, 1e4 paths",
    "gillespie": "Gillespie, 4000 paths",
    "filter": "Particle filter, 1e5 particles",
    "unscented-batch": "1000 unscented filters",
    "fit": "A fit from 32 starts",
}


class _Comparison(NamedTuple):
    workload: Workload
    peer: Peer
    theirs: dict[str, Any]
    ratios: np.ndarray


def _comparisons(name: str, measured: dict[str, Any]) -> Iterator[_Comparison]:
    workload = COMPARED[name]
    for peer in workload.peers:
        scale = workload.arguments["paths"] / peer.paths if peer.paths else 1
        ratios = scale * np.divide(measured[peer.name]["seconds"], measured[OURS]["seconds"])
        yield _Comparison(workload, peer, measured[peer.name], ratios)


def rounded(number: float, digits: int = 2) -> str:
    return f"{float(f'{number:.{digits}g}'):g}"


def ratio(top: ArrayLike, bottom: ArrayLike, limit: float | None = None) -> str:
    """The median, with its quartiles."""
    low, median, high = np.quantile(np.divide(top, bottom), [0.25, 0.5, 0.75])
    return f"{rounded(median)} ({rounded(low)} to {rounded(high)})" + ", **missed**" * bool(limit and median > limit)


def markdown(heads: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [heads.split(" | "), ["---"] * (heads.count("|") + 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _costs(name: str, own: dict[str, Any]) -> list[str]:
    return [
        rounded(np.median(own["seconds"]), 3),
        "" if COMPARED[name].task == "published" else f"{own['first']:.1f}",  # Finding its tolerance has compiled it.
        f"{own['cores']:.1f}",
        f"{own['bytes'] / 1e6:.0f}",
    ]


def compared(results: dict[str, Any]) -> str:
    rows = []
    for name in filter(results.__contains__, COMPARED):
        rows.append([f"**{COMPARED[name].title}**", *_costs(name, results[name][OURS]), "", ""])
        for _, peer, theirs, ratios in _comparisons(name, results[name]):
            median = np.median(ratios)
            ratio = f"{rounded(median)} ({rounded(ratios.min())} to {rounded(ratios.max())})"
            target = "" if peer.target is None else f"{peer.target:g}" + (", **missed**" * bool(median < peer.target))
            label = f"{peer.name}, on {peer.paths:,} paths" if peer.paths else peer.name
            rows.append([label, *_costs(name, theirs), ratio + (", **slower**" * bool(median < 1)), target])
    return markdown(
        "Ours, then each peer | Time (s) | First call (s) | Cores | Memory (MB) | Times as fast | Target", rows
    )


def headline(results: dict[str, Any]) -> str:
    rows = []
    for name, title in HEADLINES.items():
        fastest = min(_comparisons(name, results[name]), key=lambda row: np.median(row.ratios))
        figures = np.median(fastest.ratios), results[name][OURS]["first"], fastest.theirs["first"]
        rows.append(
            [title, {"C": "C, vectorised by hand"}.get(fastest.peer.name, fastest.peer.name), *map(rounded, figures)]
        )
    return markdown("Work | Fastest peer | Times as fast | First call (s) | The peer's (s)", rows)


def enlarged(results: dict[str, Any]) -> str:
    found = [(workload.title, results[name][OURS]) for name, workload in ENLARGED.items() if name in results]
    rows = [[title, f"{own['first']:.0f}", f"{own['bytes'] / 1e6:.0f}"] for title, own in found]
    return markdown("Workload | First call (s) | Memory (MB)", rows)


def waiting(results: dict[str, Any]) -> str:
    pairs = results.get("waiting", {}).items()
    rows = [[f"`{command}`", f"{first:.1f}" if first else "", f"{later:.1f}"] for command, (first, later) in pairs]
    return markdown("Command | First run (s) | Later runs (s)", rows)


def machine() -> str:
    import jax

    described = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    processor = match[1] if (match := re.search(r"model name\s*: (.*)", described)) else platform.machine()
    processor += ", AVX-512" if "avx512f" in described else ""
    device = "the CPU" if jax.default_backend() == "cpu" else jax.devices()[0].device_kind
    versions = f"Python {platform.python_version()} and JAX {jax.__version__}"
    return f"Measured on {os.cpu_count()} cores ({processor}), with {versions} on {device}."


def plot(results: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = [row for name in COMPARED for row in _comparisons(name, results[name])][::-1]
    medians, places = np.array([np.median(row.ratios) for row in rows]), np.arange(len(rows))
    figure = Figure((9, 0.3 * len(rows) + 1), layout="constrained")
    axes = figure.subplots()
    axes.barh(places, medians - 1, 0.6, 1, color=np.where(medians < 1, "#c8553d", "#5b9bc8"))
    axes.hlines(
        places, *zip(*((row.ratios.min(), row.ratios.max()) for row in rows), strict=True), "black", label="range"
    )
    axes.plot([row.peer.target or np.nan for row in rows], places, "d", color="#e08e0b", markersize=5, label="target")
    for place, median, row in zip(places, medians, rows, strict=True):
        axes.text(1.1 * max(row.ratios.max(), row.peer.target or 1, 1), place, rounded(median), va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(places, [f"{row.workload.title} – {row.peer.name}" for row in rows])
    ends = min(0.4, *(0.8 * row.ratios.min() for row in rows)), 3 * medians.max()
    axes.set(xscale="log", xlabel="times as fast as the peer", xlim=ends, ylim=(-0.7, len(rows)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(loc="upper right")
    figure.savefig(path, dpi=100)


def fill_in(page: Path, parts: dict[str, str]) -> None:
    """Replace what stands between `<!-- NAME -->` and `<!-- end -->`."""
    marked = re.compile(rf"(<!-- ({'|'.join(parts)}) -->\n).*?(<!-- end -->)", re.DOTALL)
    if missing := [name for name in parts if f"<!-- {name} -->" not in page.read_text("utf-8")]:
        raise SystemExit(f"{page} has no place for {', '.join(missing)}.")
    page.write_text(marked.sub(lambda m: f"{m[1]}\n{parts[m[2]]}\n\n{m[3]}", page.read_text("utf-8")), "utf-8")


def write_page(results: dict[str, Any], page: Path) -> None:
    parts = {"machine": machine()} | {table.__name__: table(results) for table in (compared, enlarged, waiting)}
    fill_in(page, parts)
    plot(results, page.with_suffix(".png"))


def run_parts(description: str | None, *tables: Callable[[], str]) -> None:
    """The command line of a benchmark whose functions each measure one table."""
    parts, parser = {table.__name__: table for table in tables}, argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {', '.join(unknown)}")
    for name in options.parts or parts:
        print(table := parts[name](), end="\n\n", flush=True)
        if options.write:
            fill_in(PAGE, {name: table})

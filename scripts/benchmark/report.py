"""Results as text and Markdown. A cell is its seconds, or the words for why it has none."""

from typing import Any

NAMES = {
    "stashfs": "stashfs",
    "stashfs-fstab": "stashfs from fstab",
    "stashfs-root": "stashfs as root",
    "direct": "disk or sshfs",
    "bindfs": "bindfs",
    "rclone": "rclone",
}
Cell = float | str


def measured(speed: dict[str, dict[str, Cell]]) -> list[str]:
    """The systems that have a cell, in the order of the columns."""
    return [system for system in NAMES if any(system in row for row in speed.values())]


def cell(row: dict[str, Cell], system: str) -> str:
    value, direct = row.get(system, "-"), row.get("direct")
    if isinstance(value, str):
        return value
    ratio = f" ({value / direct:.2f}×)" if system != "direct" and isinstance(direct, float) else ""
    return f"{value:.3f} s{ratio}"


def history_rows(name: str, figures: list[dict[str, Any]] | str) -> list[list[str]]:
    if isinstance(figures, str):
        return [[name, figures, "-", "-"]]
    rows = []
    for figure in figures:
        value, baseline, target = figure["value"], figure["baseline"], figure["target"]
        verdict = f"at most {target:g}×: {'met' if value <= target * baseline else 'missed'}"
        rows.append(
            [figure["what"], f"{value:.4f} / {baseline:.4f} {figure['unit']}", f"{value / baseline:.2f}×", verdict]
        )
    return rows


def table(head: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * len(head), *rows]) + "\n" if rows else ""


def markdown(results: dict[str, Any]) -> str:
    systems = measured(results["speed"])
    speed = [[f"`{name}`", *(cell(row, system) for system in systems)] for name, row in results["speed"].items()]
    history = [row for name, figures in results["history"].items() for row in history_rows(name, figures)]
    return (
        table(["workload", *(NAMES[system] for system in systems)], speed)
        + table(["history", "figures", "ratio", "target"], history)
        + "Figures are medians. Ratios are to the local disk, and for `wan-*` to bare sshfs at a 20 ms round trip and"
        + " 12 MiB/s. An ordinary user mounts each system and runs the workloads. From fstab, root mounts with"
        + " `setuid=` for that user. History is measured as root.\n\n"
        + f"Hardware: {results['hardware']}.\n\n"
        + "".join(f"    {command}\n" for command in results["commands"])
    )

"""Draw the picture of docs/how-it-works.md."""

from pathlib import Path

from matplotlib.figure import Figure

PART, AROUND = "#dbe9f6", "#f0f0f0"
BOXES = {
    "impairments": (1.1, 3.0, "Faults\nand the evidence\nfor an amplifier", AROUND),
    "front": (4.2, 3.0, "Hardware model\namplifier, noise, chains,\ncombiner, ADC", PART),
    "prior": (8.6, 3.0, "Channel prior\npaths, or power over\nangle and delay", PART),
    "pilots": (4.2, 4.7, "Pilot operator A\nchannel ↔ waveform", PART),
    "tracker": (4.2, 1.3, "Tracker\nwhat earlier frames showed", AROUND),
    "answer": (8.6, 1.3, "Result\nchannel, error, paths, report", AROUND),
}
ARROWS = (
    ((1.1, 4.5), (1.1, 3.5), "->", "frame"),
    ((2.0, 3.0), (3.05, 3.0), "->", "E, σ²"),
    ((5.35, 3.2), (7.5, 3.2), "->", "Message: R, v"),
    ((7.5, 2.7), (5.35, 2.7), "->", "Posterior: Ĥ"),
    ((4.2, 3.5), (4.2, 4.3), "<->", "dense, or by FFT"),
    ((4.2, 1.7), (4.2, 2.5), "<->", "curve, noise level"),
    ((8.6, 2.5), (8.6, 1.7), "->", "last posterior"),
)


def main() -> None:
    """Write the picture beside the other images."""
    figure = Figure(figsize=(9, 3.7), dpi=100)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.2, 10.2), ylim=(0.7, 5.3))
    axes.set_axis_off()
    for x, y, text, colour in BOXES.values():
        box = {"boxstyle": "round,pad=0.5", "facecolor": colour, "edgecolor": "0.4"}
        axes.text(x, y, text, ha="center", va="center", bbox=box)
    for start, end, style, label in ARROWS:
        axes.annotate("", end, start, arrowprops={"arrowstyle": style})
        x, y = (start[0] + end[0]) / 2, (start[1] + end[1]) / 2
        if start[0] == end[0]:
            axes.text(x + 0.1, y, label, va="center", style="italic")
        else:
            axes.text(x, y + 0.1, label, ha="center", style="italic")
    figure.savefig(Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()

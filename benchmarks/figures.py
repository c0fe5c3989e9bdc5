"""Pictures of the paper's three examples, and of error against SNR."""

import io
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.peers import full_esprit
from benchmarks.scenes import RATE, SCENES, add_noise, in_band, sample
from benchmarks.scoring import run_scene
from subnyq import estimate

OURS, TRUTH, PEER = "#0072b2", "#777777", "#d55e00"
SNRS = range(0, 51, 5)


def _observe(scene):
    rng = np.random.default_rng(0)
    tones = scene.draw(rng)
    branches, power = sample(tones, scene.scheme, scene.lengths, scene.snr, rng)
    return tones, estimate(branches, scene.scheme), power


def _stems(axes, frequency, amplitude, label="true"):
    axes.vlines(frequency, 0, np.abs(amplitude), color=TRUTH, linewidth=1)
    axes.plot(
        frequency, np.abs(amplitude), "o", color=TRUTH, markerfacecolor="none", markersize=9, label=label
    )
    axes.spines[["top", "right"]].set_visible(False)


def _estimates(axes, found):
    for shown, style, label in ((found.valid, ".", "subnyq"), (~found.valid, "+", "subnyq, not valid")):
        if shown.any():
            axes.plot(
                found.frequency[shown], found.amplitude[shown], style, color=OURS, markersize=8, label=label
            )


def clusters():
    scene = SCENES["clusters, 32 dB"]
    tones, found, power = _observe(scene)
    count = sum(scene.lengths)
    consecutive = add_noise(tones.at(np.arange(count) / RATE), power, np.random.default_rng(0))
    exponents, amplitudes = full_esprit(consecutive, len(tones.frequency))
    groups = np.split(tones.frequency, np.flatnonzero(np.diff(tones.frequency) > 20) + 1)
    figure = Figure((9, 3.8), layout="constrained")
    panels = figure.subplots(1, len(groups), sharey=True)
    top = 2 * np.abs(tones.amplitude).max()
    for axes, group in zip(panels, groups, strict=True):
        _stems(axes, tones.frequency, tones.amplitude)
        _estimates(axes, found)
        heights = np.minimum(np.abs(amplitudes), 0.98 * top)
        label = f"ESPRIT on {count} consecutive samples (cut off at the top)"
        axes.plot(exponents.imag * RATE / (2 * np.pi), heights, "x", color=PEER, label=label)
        axes.set(xlim=(group.mean() - 4.5, group.mean() + 4.5), ylim=(0, top))
        axes.set_xticks(round(group.mean()) + np.array([-3, 0, 3]))
    panels[0].set_ylabel("Amplitude")
    panels[len(panels) // 2].set_xlabel("Frequency (Hz)")
    panels[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False).set_in_layout(False)
    figure.suptitle(f"Table 1: 20 tones in 5 clusters, from 180 + 60 samples at {scene.snr} dB (r=11, ρ=5)\n")
    figure.supxlabel(
        f"No method resolves these tones from {count} consecutive samples: the gap shows the worth of the "
        "scheme, not of the code.",
        fontsize="small",
    )
    return figure


def collisions(name, title):
    """What one branch sees, beside what all of them give."""
    scene = SCENES[name]
    tones, found, _ = _observe(scene)
    scheme = scene.scheme
    aliases, group = np.unique(in_band(tones.frequency, scheme.branch_rate).round(6), return_inverse=True)
    sums = [tones.amplitude[group == index].sum() for index in range(len(aliases))]
    figure = Figure((9, 3.2), layout="constrained")
    folded, whole = figure.subplots(1, 2, sharey=True, width_ratios=(1, 2.5))
    _stems(folded, aliases, sums)
    for index, (alias, total) in enumerate(zip(aliases, sums, strict=True)):
        count = np.count_nonzero(group == index)
        text = f"{count} cancel" if abs(total) < 1e-9 else f"{count} collide" if count > 1 else "alone"
        folded.annotate(text, (alias, abs(total)), (0, 8), textcoords="offset points", ha="center")
    folded.set(title="Branch 0 alone", xlabel="Aliased frequency (Hz)", ylabel="Amplitude")
    folded.set_xlim(-0.7 * scheme.branch_rate, 0.7 * scheme.branch_rate)
    _stems(whole, tones.frequency, tones.amplitude)
    _estimates(whole, found)
    whole.set(title=f"All {scheme.branches} branches", xlabel="Frequency (Hz)")
    whole.set(
        xlim=(-scheme.rate / 2, scheme.rate / 2), ylim=(0, 1.3 * np.abs([*sums, *tones.amplitude]).max())
    )
    whole.legend(loc="upper left", ncols=3, frameon=False)
    figure.suptitle(f"{title} (r={scheme.r}, ρ={scheme.rho})")
    return figure


def error_against_snr(trials):
    figure = Figure((9, 4.6), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey="row", height_ratios=(2.5, 1))
    scenes = {"scattered": "8 random tones", "clusters, 32 dB": "Table 1", "collisions": "Table 2"}
    for (above, below), (name, title) in zip(panels.T, scenes.items(), strict=True):
        # One set of tones throughout, so that only the noise changes along a curve.
        tones = SCENES[name].draw(np.random.default_rng(0))
        fixed = replace(SCENES[name], draw=lambda _, tones=tones: tones)
        scores = [run_scene(replace(fixed, snr=snr), trials, seed) for seed, snr in enumerate(SNRS)]
        rms = np.array(
            [
                np.sqrt(np.mean(np.square(score.errors), axis=0))
                if score.solved_share > 0.1
                else [np.nan] * 3
                for score in scores
            ]
        )
        above.semilogy(SNRS, rms[:, 1], color=TRUTH, label="Cramér-Rao bound")
        above.semilogy(SNRS, rms[:, 0], "o", color=OURS, markersize=4, label="subnyq, solved trials")
        above.set_title(title)
        below.plot(SNRS, [100 * score.solved_share for score in scores], ".-", color=OURS)
        below.set_xlabel("SNR (dB)")
    for axes in panels.flat:
        axes.grid(alpha=0.3)
    panels[0, 0].set_ylabel("RMS frequency error (Hz)")
    panels[1, 0].set_ylabel("Solved (%)")
    panels[0, 0].legend(frameon=False)
    return figure


def draw_all(folder, trials):
    folder.mkdir(parents=True, exist_ok=True)
    figures = {
        "clusters": clusters(),
        "collisions": collisions("collisions", "Table 2: 6 tones on 3 aliases, from 170 samples at 20 dB"),
        "cancellation": collisions(
            "cancellation", "Section 5.3: 7 tones, some of which cancel, without noise"
        ),
        "error-against-snr": error_against_snr(trials),
    }
    for name, figure in figures.items():
        drawn = io.BytesIO()
        figure.savefig(drawn, format="png", dpi=100)
        # A palette makes the file a third of the size.
        Image.open(drawn).convert("RGB").quantize(128).save(folder / f"{name}.png", optimize=True)

"""Every accuracy target, measured: python -m benchmarks.accuracy [--figures FOLDER]"""

import argparse
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.reporting import MISS, judged, print_machine, print_table
from benchmarks.scenes import SCENES, STANDARD, add_noise
from benchmarks.scoring import run_scene
from subnyq import estimate

MOST_OVER_BOUND, MOST_WRONG, LEAST_VALID, COVERAGE, MOST_FALSE_ALARMS = 1.15, 0.005, 0.9, (0.92, 0.98), 0.01


def scene_row(scene, score):
    # Without noise there is no bound to compare with, and no spread for an interval to cover.
    statistics = ["-", "-"]
    if scene.snr is not None and score.solved:
        statistics = [
            judged(f"{score.error_over_bound:.2f}", score.error_over_bound <= MOST_OVER_BOUND),
            judged(f"{score.coverage:.1%}", COVERAGE[0] <= score.coverage <= COVERAGE[1]),
        ]
    return [
        scene.name,
        f"{scene.must_solve:.0%}",
        judged(f"{score.solved_share:.1%}", score.solved_share >= scene.must_solve),
        *statistics,
        judged(f"{score.valid_but_wrong} of {score.valid:,}", score.wrong_share <= MOST_WRONG),
        judged(f"{score.valid_share:.1%}", score.valid_share >= LEAST_VALID),
    ]


def noise_row(dtype, windows, seed):
    rng = np.random.default_rng(seed)
    noise = (add_noise(np.zeros((STANDARD.branches, 256), dtype), 1.0, rng) for _ in range(windows))
    alarms = sum(estimate(x, STANDARD).valid.any() for x in noise)
    return [
        "complex" if dtype is complex else "real",
        f"≤ {MOST_FALSE_ALARMS:.0%}",
        judged(f"{alarms} of {windows:,}", alarms <= MOST_FALSE_ALARMS * windows),
    ]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=400, help="per scene")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="also draw the pictures, into here")
    given = parser.parse_args(arguments)
    print_machine()
    with threadpool_limits(1):
        scenes = [
            scene_row(scene, run_scene(scene, 1 if scene.snr is None else given.trials, given.seed))
            for scene in SCENES.values()
        ]
        noise = [noise_row(dtype, 10 * given.trials, given.seed) for dtype in (complex, float)]
        targets = [f"≤ {MOST_OVER_BOUND}", "{:.0%} to {:.0%}".format(*COVERAGE), f"≤ {MOST_WRONG:.1%}"]
        print_table(
            [
                "Scene",
                "Must solve",
                "Solved",
                "Error ÷ bound",
                "95% coverage",
                "Valid but wrong",
                "Right and valid",
            ],
            [["*target*", "", "", *targets, f"≥ {LEAST_VALID:.0%}"], *scenes],
        )
        print_table(["Pure noise", "Target", "Windows with a valid tone"], noise)
        print(
            f"{given.trials} trials a scene, with default settings and the order not given. A trial "
            "is solved when the count of tones is right and each is within the scene's tolerance. Error ÷ "
            "bound and coverage are over solved trials. Cancellation has no noise, so it is run once."
        )
        if given.figures:
            from benchmarks.figures import draw_all

            draw_all(given.figures, max(2, given.trials // 10))
    return int(any(MISS in cell for row in scenes + noise for cell in row))


if __name__ == "__main__":
    raise SystemExit(main())

"""A GNU Radio flow graph with a made-up radio, which tags its samples as the UHD source does.

Its arguments are the sink's kind, a decimation and a list of steps. Each line on standard input takes a step.
"""

import json
import queue
import sys
import time

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

CARRIER = 100.021e6


class Radio(gr.sync_block):
    def __init__(self):
        super().__init__("radio", None, [np.complex64])
        self.steps = queue.SimpleQueue()
        self.rate, self.centre, self.clock = 100e3, 100e6, 0.0
        self.started = time.monotonic()
        self.rng = np.random.default_rng(0)

    def work(self, _, outputs):
        if not self.steps.empty():
            self.take(**self.steps.get())
        count = min(len(outputs[0]), 4000)
        times = self.clock + np.arange(count) / self.rate
        noise = self.rng.normal(0, 0.01, (count, 2)) @ [1, 1j]
        outputs[0][:count] = np.exp(2j * np.pi * (CARRIER - self.centre) * times) + noise
        self.clock += count / self.rate
        time.sleep(max(0, self.started + self.clock - time.monotonic()))
        return count

    def take(self, lost=0, rate=None, centre=None):
        self.clock += lost / self.rate
        self.rate, self.centre = rate or self.rate, centre or self.centre
        whole, fraction = divmod(self.clock, 1)
        for key, value in (
            (
                "rx_time",
                pmt.make_tuple(pmt.from_uint64(1_800_000_000 + int(whole)), pmt.from_double(fraction)),
            ),
            ("rx_rate", pmt.from_double(self.rate)),
            ("rx_freq", pmt.from_double(self.centre)),
        ):
            self.add_item_tag(0, self.nitems_written(0), pmt.intern(key), value, pmt.intern("radio"))


def main(kind, decimation, steps):
    graph, radio = gr.top_block(), Radio()
    sink = getattr(zeromq, kind)(gr.sizeof_gr_complex, 1, "tcp://127.0.0.1:*", 100, True)
    graph.connect(radio, blocks.keep_one_in_n(gr.sizeof_gr_complex, int(decimation)), sink)
    graph.start()
    print(sink.last_endpoint(), flush=True)
    for step in json.loads(steps):
        sys.stdin.readline()
        radio.steps.put(step)
    sys.stdin.read()


if __name__ == "__main__":
    main(*sys.argv[1:])

from contextlib import closing

import pytest
from prometheus_client.parser import text_string_to_metric_families

from subnyq.config.alarms import AlarmSettings
from subnyq.outputs.metrics import Metrics
from subnyq.outputs.status import Status
from subnyq.outputs.text import printable
from subnyq.reports.alarms import Alarms
from tests.outputs.scenes import HOSTILE, Clock, fetch, health, tone, window


@pytest.fixture
def status():
    return Status(Clock())


@pytest.fixture
def scrape(status):
    def run():
        families = text_string_to_metric_families(fetch(metrics.url).decode())
        return {
            (
                sample.name.removeprefix("subnyq_"),
                *(value for _, value in sorted(sample.labels.items())),
            ): sample.value
            for family in families
            for sample in family.samples
        }

    with closing(Metrics(status, "127.0.0.1", 0)) as metrics:
        yield run


def test_it_serves_the_health_and_the_watched_tones(status, scrape):
    alarms = Alarms([AlarmSettings(name="mains", band=(45, 55), limits=(49, 51), hold=0)])
    state = health(acquired=1000, analysed=900, lost=100, gaps=2, windows=7, delay=0.002, load=0.25)
    status.write(alarms.check([window(0, 52, 150, tone(300, reason=1)), state]))
    expected = {
        ("stream_up", "adc"): 1,
        ("samples_acquired_total", "adc"): 1000,
        ("samples_analysed_total", "adc"): 900,
        ("samples_lost_total", "adc"): 100,
        ("gaps_total", "adc"): 2,
        ("windows_total", "adc"): 7,
        ("delay_seconds", "adc"): 0.002,
        ("load_ratio", "adc"): 0.25,
        ("valid_tones", "adc"): 2,
        ("tone_present", "mains", "adc"): 1,
        ("tone_frequency_hertz", "mains", "adc"): 52,
        ("alarm_active", "out-of-band", "mains", "adc"): 1,
        ("alarm_active", "vanished", "mains", "adc"): 0,
        ("alarms_raised_total", "out-of-band", "mains", "adc"): 1,
        ("alarms_raised_total", "vanished", "mains", "adc"): 0,
    }
    assert scrape().items() >= expected.items()

    status.clock.now = 10
    stopped = scrape()
    assert stopped["stream_up", "adc"] == stopped["tone_present", "mains", "adc"] == 0
    assert ("tone_frequency_hertz", "mains", "adc") not in stopped


def test_names_stay_text(status, scrape):
    status.write([health(stream=HOSTILE)])
    assert scrape()["stream_up", printable(HOSTILE)] == 1

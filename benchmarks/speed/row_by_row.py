"""The baseline of ingestion: a Beam job with one element a row. It makes no splits, checks or vocabulary.

python row_by_row.py LOGS_GLOB OUTPUT [BEAM_OPTION...]
"""

import itertools
import sys
import time
from collections.abc import Iterable, Iterator

import apache_beam as beam
from tensorflow.core.example.example_pb2 import Example

DISCOUNT, WINDOW = 0.25, 100
Event = tuple[int, str, float]


def parse(line: str) -> tuple[str, Event]:
    user, item, timestamp, reward = line.split(",")
    return user, (int(timestamp), item, float(reward))


def to_records(grouped: tuple[str, Iterable[Event]]) -> Iterator[bytes]:
    user, events = grouped
    times, items, rewards = zip(*sorted(events), strict=True)
    returns = list(itertools.accumulate(rewards[::-1], lambda later, now: now + DISCOUNT * later))[::-1]
    for start in range(0, len(items), WINDOW):
        example, window = Example(), slice(start, start + WINDOW)
        features = example.features.feature
        features["user"].bytes_list.value.append(user.encode())
        features["item"].bytes_list.value.extend(item.encode() for item in items[window])
        features["time"].int64_list.value.extend(times[window])
        features["reward"].float_list.value.extend(rewards[window])
        features["return"].float_list.value.extend(returns[window])
        yield example.SerializeToString()


def run(logs: str, output: str, *options: str) -> None:
    started = time.perf_counter()
    with beam.Pipeline(argv=["--runner=FnApiRunner", *options]) as pipeline:
        _ = (
            pipeline
            | beam.io.ReadFromText(logs, skip_header_lines=1)
            | beam.Map(parse)
            | beam.GroupByKey()
            | beam.FlatMap(to_records)
            | beam.io.WriteToTFRecord(output, file_name_suffix=".gz")
        )
    print(time.perf_counter() - started)


if __name__ == "__main__":
    run(*sys.argv[1:])

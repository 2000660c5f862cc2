"""A run's figures over time, for TensorBoard and as curves.csv."""

import csv
import io
import time
from pathlib import Path

from mlirl._io.files import write_text

Row = dict[str, float]


class Curves:
    """Each row has "steps", "seconds" and figures by tag.

    A resumed run passes its checkpoint's rows. They are written anew in place of the old event files, which
    may run past the checkpoint, so TensorBoard shows one curve.
    """

    def __init__(self, folder: Path, rows: list[Row]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog
        from tensorboard.summary.writer.record_writer import RecordWriter

        self._folder = folder
        self.rows: list[Row] = []
        events = folder / "tensorboard"
        events.mkdir(exist_ok=True)
        for old in events.glob("events.out.tfevents.*"):
            old.unlink()
        # TensorBoard's own writers use a thread, which hangs the run when the disk is full.
        self._file = (events / f"events.out.tfevents.{time.time_ns()}.mlirl").open("wb", buffering=0)
        self._writer = RecordWriter(self._file)
        self._writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        # This tells a TensorBoard that is already watching to drop what it has read.
        restart = Event(wall_time=time.time(), step=0, session_log=SessionLog(status=SessionLog.START))
        self._writer.write(restart.SerializeToString())
        self._origin = time.time() - (rows[-1]["seconds"] if rows else 0)
        for row in rows:
            self.add(row)

    def add(self, row: Row) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.compat.proto.summary_pb2 import Summary

        self.rows.append(row)
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in row.items() if "/" in tag]
        event = Event(
            wall_time=self._origin + row["seconds"], step=int(row["steps"]), summary=Summary(value=values)
        )
        self._writer.write(event.SerializeToString())

    def write_csv(self) -> None:
        text, tags = io.StringIO(), dict.fromkeys(tag for row in self.rows for tag in row)
        writer = csv.DictWriter(text, list(tags), lineterminator="\n")
        writer.writeheader()
        writer.writerows({tag: f"{value:.8g}" for tag, value in row.items()} for row in self.rows)
        write_text(self._folder / "curves.csv", text.getvalue())

    def close(self) -> None:
        self._file.close()

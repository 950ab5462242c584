"""Download the publishers' files, and turn them into the tables that the scripts read.

    python -m experiments.prepare electricity pasta --raw downloads --data data

Without names, it makes all that are not there yet. It goes on past a table that cannot be made,
and says at the end what each of those needs.
"""

import argparse
import http.client
import urllib.request
from collections.abc import Sequence
from pathlib import Path

from experiments.datasets.sources import SOURCES
from tcnjax.io.places import new_file

_PATIENCE, _CHUNK = 60, 2**20  # seconds without a byte; bytes


class Unavailable(Exception):
    """A table cannot be made. The message says what to do."""


def download(address: str, target: Path) -> None:
    """The whole file, or none."""
    target.parent.mkdir(parents=True, exist_ok=True)
    print(f"Downloading {address}", flush=True)
    try:
        with (
            urllib.request.urlopen(address, timeout=_PATIENCE) as response,
            new_file(target) as draft,
            draft.open("wb") as file,
        ):
            while chunk := response.read(_CHUNK):
                file.write(chunk)
            if response.length:
                raise OSError(f"the last {response.length:,} bytes did not come")
    except (OSError, http.client.HTTPException) as error:
        raise Unavailable(f"Cannot download {address} ({error}). Save it as {target}.") from error


def _target(name: str, data: Path) -> Path:
    return data / f"{name}{SOURCES[name].suffix}"


def prepare(name: str, raw: Path, data: Path) -> Path:
    """Write the table into ``data``, downloading into ``raw`` what is open and not there yet."""
    source, target = SOURCES[name], _target(name, data)
    absent = {file: address for file, address in source.files.items() if not (raw / file).exists()}
    if closed := [file for file, address in absent.items() if address is None]:
        raise Unavailable(
            f"Put {', '.join(closed)} into {raw}, from {source.login}, which needs a login."
        )
    for file, address in absent.items():
        download(str(address), raw / file)
    try:
        table = source.read(*(raw / file for file in source.files))
    except ModuleNotFoundError as error:
        raise Unavailable(f"Its reader needs {error.name}: make experiments") from error
    except Exception as error:  # each format's library has its own
        raise Unavailable(
            f"Cannot read {', '.join(source.files)} in {raw} ({error!r}). Delete and fetch anew."
        ) from error
    data.mkdir(parents=True, exist_ok=True)
    with new_file(target) as draft:
        (table.to_csv if source.suffix == ".csv" else table.to_parquet)(draft, index=False)
    return target


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(SOURCES))
    parser.add_argument("--raw", type=Path, default=Path("downloads"))
    parser.add_argument("--data", type=Path, default=Path("data"))
    options, failures = parser.parse_args(arguments), []
    if unknown := [name for name in options.names if name not in SOURCES]:
        parser.error(f"There is no table {', '.join(unknown)}. There are {', '.join(SOURCES)}.")
    lacking = [name for name in SOURCES if not _target(name, options.data).exists()]
    for name in options.names or lacking:
        try:
            print(f"Wrote {prepare(name, options.raw, options.data)}", flush=True)
        except Unavailable as error:
            failures.append(f"{name}: {error}")
    if failures:
        raise SystemExit("\n".join(failures))


if __name__ == "__main__":
    main()

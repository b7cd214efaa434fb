"""Finding the raw files: in the folder that CATOPT_DATA names, in the cache, or by download."""

import hashlib
import io
import os
import warnings
import zipfile
from pathlib import Path

from catopt.data import storage
from catopt.errors import CatoptWarning, InputError

UCI = "https://archive.ics.uci.edu/static/public"
ARCHIVES = {
    "adult": "2/adult.zip",
    "bike": "275/bike+sharing+dataset.zip",
    "flare": "89/solar+flare.zip",
}
# Of the extracted files, which stay the same when an archive is repacked.
SHA256 = {
    "adult/adult.data": "5b00264637dbfec36bdeaab5676b0b309ff9eb788d63554ca0a249491c86603d",
    "adult/adult.test": "a2a9044bc167a35b2361efbabec64e89d69ce82d9790d2980119aac5fd7e9c05",
    "bike/hour.csv": "e03de4ee4ef4dc376ac6e04bf829673c6269e8eba5c60fa121640fa2f829504f",
    "flare/flare.data1": "5d278f5ba26a5ee00a19ce930d446e511c6772196e73f6ebc34d668fb4730819",
    "flare/flare.data2": "78fdb7a42bfc9c8c3fffc81624b18a700a2e2aeca7a47e3c1f4939c830b41832",
}


def uci_file(name: str) -> Path:
    """The user's copy of a file in `SHA256`, or else a cached download that matches its sum."""
    if own := _own_copy(name):
        if not _is_published(name, own.read_bytes()):
            warnings.warn(f"{own} differs from the published file", CatoptWarning, stacklevel=3)
        return own
    import pooch

    cache = Path(os.environ.get("CATOPT_CACHE") or pooch.os_cache("catopt"))
    path = cache / name
    if not (path.is_file() and _is_published(name, path.read_bytes())):
        _download(name.split("/")[0], cache)
    return path


def kaggle_file(competition: str, *names: str) -> Path:
    """The first of `names` that the user has. Kaggle's terms rule out a download."""
    for name in names:
        if own := _own_copy(name):
            return own
    folder = os.environ.get("CATOPT_DATA")
    raise InputError(
        f"get train.csv from Kaggle's {competition} and save it as {names[0]} in the folder that "
        f"CATOPT_DATA names ({f'now {folder}' if folder else 'it is not set'})"
    )


def _own_copy(name: str) -> Path | None:
    folder = os.environ.get("CATOPT_DATA")
    return Path(folder, name) if folder and Path(folder, name).is_file() else None


def _is_published(name: str, content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == SHA256[name]


def _download(folder: str, cache: Path) -> None:
    import pooch

    url = f"{UCI}/{ARCHIVES[folder]}"
    names = [name for name in SHA256 if name.startswith(f"{folder}/")]
    advice = f"Put {' and '.join(names)} in the folder that CATOPT_DATA names"
    received = io.BytesIO()
    try:
        pooch.HTTPDownloader(timeout=30, chunk_size=1 << 16)(url, received, None)
        with zipfile.ZipFile(received) as archive:
            members = {Path(member).name: member for member in archive.namelist()}
            contents = {name: archive.read(members[Path(name).name]) for name in names}
        (cache / folder).mkdir(parents=True, exist_ok=True)
    except KeyError as error:
        raise InputError(f"{url} does not hold {error}. {advice}") from error
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot download {url}: {error}. {advice}") from error
    for name, content in contents.items():
        if not _is_published(name, content):
            raise InputError(f"{name} from {url} does not match its checksum. {advice}")
        with storage.atomic_path(cache / name) as temporary:
            temporary.write_bytes(content)

"""What every reader of a zip archive must guard against."""

import lzma
import zipfile
import zlib

# What `zipfile` raises for a damaged or encrypted archive, or for a method that it lacks
DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, OSError)
_MOST_RATIO = 250  # real tables shrink by a factor of 5 to 100


def unpacked_size(archive: zipfile.ZipFile) -> int:
    return sum(entry.file_size for entry in archive.infolist())


def unpacks_hugely(archive: zipfile.ZipFile, harmless: int = 64 * 2**20) -> bool:
    """Whether it grows beyond `harmless` bytes, and by more than any real table would."""
    packed = sum(entry.compress_size for entry in archive.infolist())
    return unpacked_size(archive) > max(harmless, _MOST_RATIO * packed)

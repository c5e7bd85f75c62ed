"""Time zones as files write them: in a column's name, in a cell, or in a line of metadata."""

from __future__ import annotations

import re
import zoneinfo
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from functools import cache

# CST and IST are left out: each names several zones.
OFFSETS_H = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2,
    "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "edt": -4, "est": -5, "cdt": -5, "mdt": -6,
    "mst": -7, "pdt": -7, "pst": -8, "akdt": -8, "akst": -9, "hst": -10, "brt": -3, "sast": 2, "msk": 3,
    "awst": 8, "hkt": 8, "sgt": 8, "kst": 9, "acst": 9.5, "acdt": 10.5, "nzst": 12, "nzdt": 13,
}  # fmt: skip
_IN_WORDS = {
    "UTC": "zulu|universal time|greenwich mean time|weltzeit",
    "Europe/Berlin": "cet cest|mez mesz|central european (?:summer )?time",
    "Europe/Athens": "eet eest|eastern european (?:summer )?time",
    "Europe/Lisbon": "wet west|western european (?:summer )?time",
    "Europe/London": "gmt bst|uk time|british summer time",
    "America/New_York": "est edt|ept|eastern (?:prevailing |daylight )?time",
    "America/Chicago": "cst cdt|cpt|central (?:prevailing |daylight )?time",
    "America/Denver": "mst mdt|mpt|mountain (?:prevailing |daylight )?time",
    "America/Los_Angeles": "pst pdt|ppt|pacific (?:prevailing |daylight )?time",
    "Australia/Sydney": "aest aedt",
    "Asia/Shanghai": "北京时间|beijing time",
}
# Over a whole column, these mean standard time to some publishers, and the clock on the wall to others.
_LOOSE = {
    "cet": "Europe/Berlin", "eet": "Europe/Athens", "wet": "Europe/Lisbon", "mez": "", "est": "", "mst": "",
    "pst": "", "aest": "",
}  # fmt: skip
_UNCLEAR = ("cst", "ist")
# Too short or too common to be a zone anywhere but alone in brackets.
_IN_BRACKETS = {
    "UT": "UTC", "TU": "UTC", "ET": "Eastern Time", "CT": "Central Time", "MT": "Mountain Time",
    "PT": "Pacific Time", **{name: f"{name} Time" for name in ("Eastern", "Central", "Mountain", "Pacific")},
}  # fmt: skip
_STANDARD_TIME = re.compile(
    r"(?<![a-z])(?:(?:([a-z]+)[ _-])?standard[ _-]?time|lst|normalzeit|winterzeit)(?![a-z])", re.IGNORECASE
)
_STANDARD_H = {"eastern": -5, "central": -6, "mountain": -7, "pacific": -8, "china": 8, "japan": 9}
_NO_REGION = ("", "local", "in", "is", "are", "use", "time", "date", "timestamp")
_NAMED = "|".join([*_IN_WORDS.values(), *sorted({*OFFSETS_H, *_UNCLEAR} - {"z"})]).replace(" ", "[ /_-]")
_OFFSET = (
    r"(?:utc|gmt)?[ _]?([+\u2212\u2013-]|plus|minus)[ _]?(0?[0-9]|1[0-4])(?::?([0-5][0-9])|(\.[0-9]+))?"
    r"(?![0-9])(?:h(?:ours?|rs?)?)?"
)
_BARE_OFFSET = re.compile(r"[(\[](Z|[+-][0-9]{2}:?[0-9]{2})[)\]]|(?<=[a-z] )([+-][0-9]{2}:[0-9]{2})$")
# Only beside a word of time, since "outcome" and "mgmt" have these letters too.
_FUSED = re.compile(
    r"(?:(?<=time)|(?<=date)|(?<=stamp)|(?<=hour)|(?<=zeit))(?=utc|gmt)|(?<=utc|gmt)(?=time|date|hour|zeit)",
    re.IGNORECASE,
)
# Windows names a clock that has summer time by its offset in winter, and "utc1" has lost its sign.
_ONLY_IN_WINTER = re.compile(r"\((?:utc|gmt)[+-][0-9]{2}:[0-9]{2}\) \w|gmt standard time", re.IGNORECASE)
_UNSIGNED = re.compile(r"(?:utc|gmt)_?(?:0?[1-9]|1[0-4])(?:00)?$", re.IGNORECASE)
_ZULU = re.compile(r"(?:[ _-][zZ]|(?<=[a-z])Z)$")
_AREA = r"(?:africa|america|antarctica|asia|atlantic|australia|canada|etc|europe|indian|pacific|us)/[\w/+-]+"
ZONE = re.compile(
    rf"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=UTC|GMT)))(?:{_AREA}|(?=utc|gmt){_OFFSET}|{_NAMED})"
    r"(?:(?![a-z])|(?-i:(?<=UTC|GMT)(?=[A-Z][a-z])))",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class StatedZone:
    text: str  # as the file has it
    zone: tzinfo | None  # None where the text names several
    certain: bool = True
    standard: bool = False  # the standard time of whichever zone applies


@cache
def known_zones() -> dict[str, str]:
    """The IANA names, by their lower case."""
    return {zone.casefold(): zone for zone in zoneinfo.available_timezones() - {"localtime"}}


@cache
def _cities() -> dict[str, str]:
    """The IANA names by their city, such as "new york"."""
    zones = sorted(zone for zone in known_zones().values() if re.fullmatch(_AREA, zone.casefold()))
    places = (zone for zone in zones if not zone.startswith(("Etc/", "Canada/", "Australia/")))
    return {zone.rpartition("/")[2].casefold().replace("_", " "): zone for zone in places}


def of_a_city(text: str) -> StatedZone | None:
    """The zone in a text such as "London" or "New York time"."""
    name = _cities().get(text.strip().casefold().removesuffix(" time"))
    return StatedZone(text, zoneinfo.ZoneInfo(name)) if name else None


def fixed(hours: float) -> tzinfo | None:
    return timezone(timedelta(minutes=round(60 * hours))) if abs(hours) <= 14 else None


def offset_h(text: str) -> float | None:
    """The offset in a text such as "UTC+1" or "-03:30"."""
    if found := re.fullmatch(_OFFSET, text.strip().casefold()):
        hours = int(found[2]) + int(found[3] or 0) / 60 + float(found[4] or 0)
        return hours if found[1] in ("+", "plus") else -hours
    return None


def of_a_row(text: str) -> tzinfo | None:
    """The zone that this text names for one stamp, where "CET" is an offset."""
    word = text.strip().casefold()
    if (hours := OFFSETS_H.get(word, offset_h(word))) is not None:
        return fixed(hours)
    for name, spellings in _IN_WORDS.items():
        if re.fullmatch(spellings, re.sub("[/_-]", " ", word)):
            return zoneinfo.ZoneInfo(name)
    return zoneinfo.ZoneInfo(known_zones()[word]) if "/" in word and word in known_zones() else None


def in_name(name: str) -> StatedZone | None:
    """As `in_text`, for the name of a column of times, where capitals in brackets are a zone too."""
    if unsigned := _UNSIGNED.search(name):
        return StatedZone(unsigned[0], None, certain=False)
    if stated := in_text(_FUSED.sub(" ", name).replace("U.T.C", "UTC")):
        return stated
    if _ZULU.search(name):
        return StatedZone("Z", fixed(0))
    for word in re.findall(r"[(\[]([\w ]+)[)\]]", name):
        if stated := of_a_city(word):
            return stated
        if word in _IN_BRACKETS:
            return StatedZone(word, of_a_row(_IN_BRACKETS[word]))
        if re.fullmatch("[A-Z]{2,4}T", word) and word != "START":
            return StatedZone(word, None, certain=False)
    return None


def in_text(text: str) -> StatedZone | None:
    """The zone that a name or a note gives to many stamps."""
    found, standard = ZONE.search(text), _STANDARD_TIME.search(text)
    if (bare := _BARE_OFFSET.search(text)) and (word := bare[1] or bare[2]):
        return StatedZone(word, zone := of_a_row(word), certain=zone is not None)
    if found and _ONLY_IN_WINTER.search(text):
        return StatedZone(text, of_a_row(found[0]), certain=False)
    if standard and not found:
        if (region := (standard[1] or "").casefold()) in _STANDARD_H:
            return StatedZone(standard[0], fixed(_STANDARD_H[region]))
        return StatedZone(standard[0], None, certain=False, standard=region in _NO_REGION)
    if found is None:
        return None
    word = found[0].casefold()
    if standard and (zone := of_a_row(word)):
        return StatedZone(found[0], zone, standard=True)
    zone = zoneinfo.ZoneInfo(_LOOSE[word]) if _LOOSE.get(word) else of_a_row(word)
    return StatedZone(found[0], zone, certain=zone is not None and word not in _LOOSE)

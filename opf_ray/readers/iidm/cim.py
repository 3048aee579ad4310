"""The objects of a CGMES model, as its profiles describe them together."""

import io
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from urllib.parse import unquote
from xml.etree import ElementTree

from opf_ray.common.errors import InputError
from opf_ray.readers.iidm.archive import Member

RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"


@dataclass
class CimObject:
    kind: str
    id: str  # as powsybl has it
    fields: dict[str, str] = field(default_factory=dict)  # such as "Switch.open"
    is_defined: bool = False  # and not only described further
    in_boundary: bool = False

    @property
    def name(self) -> str:
        return self.text("IdentifiedObject.name")

    @property
    def in_service(self) -> bool:
        return self.flag("Equipment.inService", True)

    def __str__(self) -> str:
        return f"{self.kind} {self.name or self.id}"

    def text(self, name: str) -> str:
        return self.fields.get(name, "")

    def flag(self, name: str, default: bool = False) -> bool:
        return self.text(name).lower() in ("true", "1") if name in self.fields else default

    def number(self, name: str) -> float:
        try:
            return float(self.text(name) or math.nan)
        except ValueError:
            raise InputError(f"{self}: {name} is {self.text(name)[:30]!r}, and no number") from None


class CimModel:
    def __init__(self, members: Iterable[Member]) -> None:
        self.objects: dict[str, CimObject] = {}
        self._of_kind = defaultdict[str, list[CimObject]](list)
        self.add(members)

    def add(self, members: Iterable[Member]) -> None:
        for member in sorted(members, key=lambda member: member.is_boundary):
            if "<!DOCTYPE" in member.head and "<!ENTITY" in member.head:
                raise InputError(f"{member.name} defines XML entities, which CGMES has none of")
            try:
                self._add_file(member)
            except (ElementTree.ParseError, LookupError, UnicodeError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(f"{member.name} is not well-formed XML: {error}") from None

    def _add_file(self, member: Member) -> None:
        for element in _top_elements(member.read()):
            kind, defined = element.tag.rpartition("}")[2], element.get(f"{RDF}ID")
            key = _identifier(defined or element.get(f"{RDF}about") or "")
            found = self.objects.setdefault(key, CimObject(kind, key))
            is_equipment = "Equipment" in member.profiles or "Topology" in member.profiles
            describes = kind == "Terminal" and "Topology" in member.profiles
            if not found.is_defined and (defined or (is_equipment and not describes)):
                found.kind, found.is_defined, found.in_boundary = kind, True, member.is_boundary
                self._of_kind[kind].append(found)
            for child in element:
                reference = child.get(f"{RDF}resource")
                value = (child.text or "").strip() if reference is None else _identifier(reference)
                found.fields[child.tag.rpartition("}")[2]] = value

    def of_kind(self, *kinds: str) -> list[CimObject]:
        """Kind after kind, each in the files' order, and those of the boundary last."""
        return [found for kind in kinds for found in self._of_kind.get(kind, ())]

    def target(self, source: CimObject | None, name: str) -> CimObject | None:
        """The object that a field refers to."""
        return self.objects.get(source.text(name)) if source and source.text(name) else None


def _top_elements(content: bytes) -> Iterator[ElementTree.Element]:
    depth, root = 0, None
    for event, element in ElementTree.iterparse(io.BytesIO(content), ("start", "end")):
        depth += 1 if event == "start" else -1
        root = element if root is None else root
        if event == "end" and depth == 1:
            yield element
            root.clear()


def _identifier(text: str) -> str:
    text = text.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")
    return unquote(text.replace("+", " "))

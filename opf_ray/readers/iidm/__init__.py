"""CGMES archives and powsybl's own files, through pypowsybl."""

from pathlib import Path

from opf_ray.common.errors import InputError, some
from opf_ray.common.text import existing_file
from opf_ray.grid import Grid
from opf_ray.grid.checks import MAX_FILE_BYTES
from opf_ray.grid.model import FlowLimit
from opf_ray.readers.formats import is_xiidm
from opf_ray.readers.iidm import xiidm_fields
from opf_ray.readers.iidm.archive import Member, boundary_sets_beside, members_of
from opf_ray.readers.iidm.assembly import compile_network
from opf_ray.readers.iidm.cim import CimModel
from opf_ray.readers.iidm.cim_fields import notes_on_unknown
from opf_ray.readers.iidm.cim_layout import cim_layout, missing_objects
from opf_ray.readers.iidm.cim_settings import apply_settings
from opf_ray.readers.iidm.layout import layout_of
from opf_ray.readers.iidm.network import Network, load_network
from opf_ray.readers.reading import Reading

OF_THE_GRID = ("Equipment", "Topology", "SteadyStateHypothesis", "StateVariables")
GEOGRAPHY = "GeographicalLocation"
IMPORT = {"iidm.import.cgmes.cgm-with-subnetworks": "false"}
WITH_GEOGRAPHY = {"iidm.import.cgmes.post-processors": "cgmesGLImport"}


def read_iidm(content: bytes, path: Path, flow_limit: FlowLimit | None, reading: Reading) -> Grid:
    suffix = path.suffix.lower() if path.suffix.lower() in (".jiidm", ".biidm") else ".xiidm"
    if suffix == ".xiidm":
        models, notes = xiidm_fields.scan(content, dc_lines=reading.dc_lines)
    network = load_network({f"grid{suffix}": content}, {})
    if suffix != ".xiidm":
        as_xml = network.loaded.save_to_string("XIIDM").encode()
        models, notes = xiidm_fields.scan(as_xml, dc_lines=reading.dc_lines)
    layout = layout_of(network)
    layout.load_models, layout.notes = models, notes
    return compile_network(network, layout, path.stem, flow_limit, reading)


def read_archive(path: Path, flow_limit: FlowLimit | None, reading: Reading) -> Grid:
    members = members_of(path)
    if len(members) == 1 and is_xiidm(members[0].head):
        return read_iidm(members[0].read(), path, flow_limit, reading)
    if members and all(member.is_boundary for member in members):
        raise InputError("it is a boundary set; give it as --boundary, with the grid's own archive")
    for profile in ("Equipment", "SteadyStateHypothesis"):
        if not any(profile in member.profiles and not member.is_boundary for member in members):
            raise InputError(f"the archive has no .xml file of the CGMES profile {profile}")
    _refuse_several_cases(members)
    if reading.boundary is not None:
        given = members_of(existing_file(Path(reading.boundary).expanduser(), MAX_FILE_BYTES))
        if not (boundary := [member for member in given if member.is_boundary]):
            raise InputError(f"{reading.boundary} holds no CGMES boundary set")
        members = [*(member for member in members if not member.is_boundary), *boundary]
    model = CimModel(filter(_is_of_the_grid, members))
    notes = _complete(model, members, path, reading)

    has_geography = any(GEOGRAPHY in member.profiles for member in members)
    wanted = (
        member for member in members if _is_of_the_grid(member) or GEOGRAPHY in member.profiles
    )
    files = {f"part_{k}.xml": member.read() for k, member in enumerate(wanted)}
    network = load_network(files, IMPORT | (WITH_GEOGRAPHY if has_geography else {}))
    if apply_settings(model, network):
        network = Network(network.loaded)
    layout = cim_layout(model, network, dc_lines=reading.dc_lines)
    layout.notes = [*notes, *notes_on_unknown(model), *layout.notes]
    return compile_network(network, layout, path.stem, flow_limit, reading)


def _is_of_the_grid(member: Member) -> bool:
    return any(profile in member.profiles for profile in OF_THE_GRID)


def _refuse_several_cases(members: list[Member]) -> None:
    """Their values would overwrite each other."""
    hypotheses = [member for member in members if "SteadyStateHypothesis" in member.profiles]
    if len({member.header("scenarioTime")[:16] for member in hypotheses}) > 1:
        names = some(member.name for member in hypotheses)
        if len({member.header("modelingAuthoritySet") for member in hypotheses}) < len(hypotheses):
            raise InputError(f"{names} are of different times; keep one case in the archive")


def _complete(model: CimModel, members: list[Member], path: Path, reading: Reading) -> list[str]:
    """Adds the boundary set that it lacks, if an archive beside it holds that. Returns notes."""
    if not (missing := missing_objects(model)):
        return []
    for other, boundary in boundary_sets_beside(path) if reading.boundary is None else ():
        if set(missing) <= CimModel(boundary).objects.keys():
            model.add(boundary)
            members += boundary
            return [f"the boundary set is that in {other.name}; --boundary names another"]
    raise InputError(
        f"the boundary set is missing, which defines {some(missing, 3)}; add its EQ_BD and TP_BD "
        "files to the archive, or give their archive as --boundary"
    )

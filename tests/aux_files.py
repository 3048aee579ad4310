"""Small PowerWorld files."""

from opf_ray import load_grid


class AuxFile:
    """A machine and a load with a line between them. Methods add fields and objects."""

    def __init__(self):
        bus = {"BusNum": 1, "BusName": "North End", "BusNomVolt": 110, "BusSlack": "YES"}
        machine = {"BusNum": 1, "GenID": "1", "GenStatus": "Closed", "GenMW": 60, "GenMWMin": 0}
        line = {"BusNum": 1, "BusNum:1": 2, "LineCircuit": "1", "LineStatus": "Closed"}
        self.objects = {
            "Bus": [bus, bus | {"BusNum": 2, "BusName": "South", "BusSlack": "NO "}],
            "Load": [{"BusNum": 2, "LoadID": "1", "LoadSMW": 60, "LoadSMVR": 20}],
            "Gen": [machine | {"GenMWMax": 200, "GenMVRMin": -90, "GenMVRMax": 90}],
            "Branch": [line | {"LineR": 0, "LineX": 0.1, "LineAMVA": 150}],
        }
        self.after_row = {}

    def give(self, kind, fields):
        self.objects[kind] = [row | fields for row in self.objects.get(kind, [{}])]
        return self

    def subdata(self, name, *rows):
        self.after_row["Gen"] = "\n".join([f"<SUBDATA {name}>", *rows, "</SUBDATA>"])
        return self

    def text(self, head="DATA ({}, [{}])"):
        lines = ["// made for a test"]
        for kind, rows in self.objects.items():
            lines += [head.format(kind, ", ".join(rows[0])), "{"]
            for row in rows:
                lines.append(" ".join(f'"{v}"' if type(v) is str else str(v) for v in row.values()))
                lines.append(self.after_row.get(kind, ""))
            lines.append("}")
        return "\n".join(lines)

    def read(self, folder, text=None, encoding="utf-8"):
        (folder / "grid.aux").write_bytes((text or self.text()).encode(encoding))
        return load_grid(folder / "grid.aux")

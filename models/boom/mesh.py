"""Prints the boom's mesh in CalculiX's format: `python mesh.py > mesh.inp`. Units are mm."""

import sys

LENGTH, WIDTH, DEPTH, BAYS = 1200, 80, 120, 4
CORNERS = [(-1, 1), (1, 1), (1, -1), (-1, -1)]  # of the section, in half widths and half depths
FACES = ["TOP", "WEB", "BOTTOM", "WEB"]  # from each corner to the next
AROUND_AN_ELEMENT = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]


def mesh(refinement: int = 1) -> str:
    """Eight-node shells: three along each bay and one across each face, times `refinement`."""
    along, across = 2 * 3 * BAYS * refinement, 2 * refinement  # steps from node to node
    numbers: dict[tuple[int, int], int] = {}
    parts: dict[str, list[list[int]]] = {}
    for i in range(0, along, 2):
        for j in range(0, 4 * across, 2):
            places = [(i + di, (j + dj) % (4 * across)) for di, dj in AROUND_AN_ELEMENT]
            nodes = [numbers.setdefault(place, len(numbers) + 1) for place in places]
            parts.setdefault(f"{FACES[j // across]}{i * BAYS // along}", []).append(nodes)

    lines = ["** Written by mesh.py", "*NODE"]
    for (i, j), number in numbers.items():
        face, step = divmod(j, across)
        ends = zip(CORNERS[face], CORNERS[(face + 1) % 4], strict=True)
        y, z = (start + (stop - start) * step / across for start, stop in ends)
        lines.append(f"{number}, {LENGTH * i / along:g}, {y * WIDTH / 2:g}, {z * DEPTH / 2:g}")
    count = 0
    for name, elements in parts.items():
        lines.append(f"*ELEMENT, TYPE=S8R, ELSET={name}")
        for nodes in elements:
            count += 1
            lines.append(", ".join(map(str, [count, *nodes])))
    sets = {
        "ROOT": [number for (i, _), number in numbers.items() if i == 0],
        "TIP": [numbers[along, corner * across] for corner in range(4)],
    }
    for name, nodes in sets.items():
        lines += [f"*NSET, NSET={name}", *map(str, nodes)]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    sys.stdout.write(mesh())

"""Networks and markets at their real size: python benchmarks/scale.py [FOLDER].

Without a folder the data are seeded. docs/performance.md says what a folder of real data holds.
"""

import sys
from pathlib import Path

from speed import HEADER, case, row

CLARABEL = "Clarabel on Beckmann's programme"
MOST_CLARABEL_LINKS = 1000  # on larger networks it takes many minutes
FEW_PRODUCTS = 20  # the certificate's global search takes most of the time, and grows quickly with these


def seeded():
    clarabel = case("roads_clarabel", 40)
    row("roads, 40 origins", case("roads", 40), CLARABEL, clarabel)
    row("roads, 100 origins", case("roads", 100), "the same, on 40 origins", clarabel)
    row("the same, peak memory", case("roads", 100), "gamec on 40 origins", case("roads", 40), "peak")
    work = f"mixed logit, {FEW_PRODUCTS} products, `p >= 0`"
    row(work, case("logit", FEW_PRODUCTS), "gamec with `p >= cost`", case("logit_above_cost", FEW_PRODUCTS))


def networks(folders):
    """Smallest first, so that a large one can be set beside Clarabel's time on the last one that it took."""
    sizes = {folder: len((folder / "links.csv").read_bytes().splitlines()) - 1 for folder in folders}
    baseline, clarabel = CLARABEL, None
    for folder in sorted(folders, key=sizes.get):
        ours = case("real_roads", folder)
        if sizes[folder] <= MOST_CLARABEL_LINKS:
            baseline, clarabel = f"Clarabel on {folder.name}", case("real_roads_clarabel", folder)
            row(folder.name, ours, CLARABEL, clarabel)
        else:
            row(folder.name, ours, baseline, clarabel)
            row("the same", ours, "AequilibraE `bfw`", case("real_roads_aequilibrae", folder))
            row("the same, peak memory", ours, "the limit", {"peak": 4000}, "peak")


def real(root):
    networks([path.parent for path in root.glob("*/links.csv")])
    for folder in sorted(path.parent for path in root.glob("*/products.csv")):
        if ">= 0" in (folder / "model.game").read_text(encoding="utf-8"):
            ours, bounded = case("real_logit", folder), case("real_logit_above_cost", folder)
            row(f"{folder.name}, `p >= 0`", ours, "gamec with `p >= cost`", bounded)
    for folder in sorted(path.parent for path in root.glob("*/ptdf.game")):
        row(f"{folder.name}, PTDF matrix", case("real_ptdf", folder), "gamec with angles", case("real_angles", folder))


if __name__ == "__main__":
    print(HEADER)
    if sys.argv[1:]:
        real(Path(sys.argv[1]).resolve())
    else:
        seeded()

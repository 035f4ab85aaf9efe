"""Run benchmarks, and put what each prints between its markers in the manual.

With no arguments, it runs every benchmark that has markers. Otherwise those named.
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = r"(<!-- benchmarks/({})\.py -->\n).*?(<!-- end -->)"


def update(page: Path, name: str) -> bool:
    print(f"== {name}, for {page.relative_to(ROOT)}", file=sys.stderr, flush=True)
    command = [sys.executable, f"benchmarks/{name}.py"]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
    print(done.stdout, flush=True)
    if done.returncode == 0:
        text = re.sub(
            BLOCK.format(name),
            lambda block: f"{block[1]}\n{done.stdout.strip()}\n\n{block[3]}",
            page.read_text(),
            flags=re.DOTALL,
        )
        page.write_text(text)
    return done.returncode == 0


def main(wanted: list[str]) -> None:
    pages = {
        block[2]: page
        for page in sorted(ROOT.glob("docs/*.md"))
        for block in re.finditer(BLOCK.format(r"\w+"), page.read_text(), re.DOTALL)
    }
    if unknown := set(wanted) - pages.keys():
        sys.exit(f"No page has markers for {sorted(unknown)}; there are {sorted(pages)}")
    if failed := [name for name in wanted or pages if not update(pages[name], name)]:
        sys.exit(f"Failed: {failed}")


if __name__ == "__main__":
    main(sys.argv[1:])

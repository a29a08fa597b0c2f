"""The tortuosity of a two-phase image, and the steady diffusion through its pores.

    python examples/two_phase_image.py [IMAGE]

IMAGE is a segmented picture whose pores are 0; without it, a generated grain pack is used.
"""

import sys

import msfem

if len(sys.argv) > 1:
    pores = msfem.read_field(sys.argv[1]) == 0
else:
    pores = msfem.media.inclusions((384, 384), count=170, radius=0.034) == 1

lower, upper = msfem.effective_diffusion(pores, axis=0)
print(f"porosity {pores.mean():.3f}, effective diffusivity {lower:.4f} to {upper:.4f}")
if not upper:
    sys.exit("no path leads from left to right")
print(f"tortuosity {pores.mean() / upper:.2f} to {pores.mean() / lower:.2f}")

WIDTH, IN_WATER = 1e-3, 2e-9  # m and m²/s
sides = [WIDTH * n / len(pores) for n in pores.shape]
ends = {"left": msfem.Dirichlet(1.0), "right": msfem.Dirichlet(0.0)}
solute = msfem.Species("concentration", diffusion=IN_WATER, boundary=ends)
solution = msfem.steady(msfem.Problem(msfem.box(pores.shape, upper=sides, mask=pores), [solute]))
print(f"flux {solution.flux('right')['concentration']:.3e}")
solution.write("out/two_phase_image.vtu")
solution.plot("out/two_phase_image.png")

"""Draw distance and phase, given everything else.

At distance D and phase phi the log likelihood is ``Re(<d|h> exp(-2i phi)) / D - <h|h> / (2 D^2)``,
for h at 1 Mpc and zero phase. So 2 phi has a von Mises distribution, and marginalising over it
leaves ``I0(|<d|h>| / D) exp(-<h|h> / (2 D^2))`` (Thrane and Talbot, arXiv:1809.02293).
Both draws are parts of a kernel, and turn two rows of uniform numbers into a sample and its weight.
"""

import numpy as np

from ...compute.jax_setup import jax, jnp
from ...compute.kernels import kept, stage
from ...units import Numeric

_PRIOR_SHARE = 0.01
_MIN_PEAK_SNR = 4.5
_UNIFORM_PHASE_SHARE = 1e-3
"""It bounds the weights in the tails, where a von Mises density exceeds a normal one."""
_FAR_TAIL = 30.0
"""Beyond it the normal's tail is taken from its asymptotic series, since it would underflow."""


@stage
def draw_distance(
    snr: Numeric, sigma_mpc: Numeric, range_mpc: Numeric, uniforms: Numeric
) -> tuple[Numeric, Numeric]:
    """Distances and ln(prior / proposal), from each sample's |SNR| and its SNR at 1 Mpc."""
    near_mpc, far_mpc = range_mpc
    # With the phase integrated out, x = sigma / distance goes as x^-4.5 exp(-(x - snr)^2 / 2).
    steady = jnp.maximum(snr, _MIN_PEAK_SNR)
    peak = (steady + jnp.sqrt(steady**2 - 18)) / 2
    width = 1 + 4 / peak**2
    low, high = (sigma_mpc / far_mpc - peak) / width, (sigma_mpc / near_mpc - peak) / width
    normal, log_mass = _truncated_normal(low, high, uniforms[0])
    volume = far_mpc**3 - near_mpc**3
    distance_mpc = kept(
        jnp.where(
            uniforms[1] < _PRIOR_SHARE,
            jnp.cbrt(near_mpc**3 + uniforms[0] * volume),
            jnp.clip(sigma_mpc / (peak + width * normal), near_mpc, far_mpc),
        )
    )
    normal = (sigma_mpc / distance_mpc - peak) / width
    scale = (1 - _PRIOR_SHARE) * volume / (3 * np.sqrt(2 * np.pi))
    fitted_over_prior = jnp.log(scale * sigma_mpc / (distance_mpc**4 * width)) - normal**2 / 2
    return distance_mpc, -jnp.logaddexp(np.log(_PRIOR_SHARE), fitted_over_prior - log_mass)


@stage
def draw_phase(real: Numeric, imaginary: Numeric, uniforms: Numeric) -> tuple[Numeric, Numeric]:
    """Phases and ln(prior / proposal), from the two parts of <d|h> at zero phase.

    The waveform goes as ``exp(2i phase)``. Twice the phase is drawn from a normal about as wide as
    its von Mises distribution, which needs no rejection loop.
    """
    strength = jnp.sqrt(real**2 + imaginary**2) + 1e-3
    scale = kept(jnp.sqrt(2 * (strength + 1.5)) / strength)
    mass, signed = kept(jax.lax.erf(np.pi / scale)), 2 * uniforms[0] - 1
    # The second number gives both the half turn and the choice of density.
    half_turns, choice = jnp.divmod(2 * uniforms[1], 1)
    normal = (scale * jax.lax.erf_inv(signed * mass)).clip(-np.pi, np.pi)
    angle = kept(jnp.where(choice < _UNIFORM_PHASE_SHARE, np.pi * signed, normal))
    over_prior = 2 * np.sqrt(np.pi) / (scale * mass) * jnp.exp(-((angle / scale) ** 2))
    phase = ((jnp.arctan2(imaginary, real) + angle) / 2 + np.pi * half_turns) % (2 * np.pi)
    return phase, -jnp.log(_UNIFORM_PHASE_SHARE + (1 - _UNIFORM_PHASE_SHARE) * over_prior)


@stage
def _truncated_normal(low: Numeric, high: Numeric, uniform: Numeric) -> tuple[Numeric, Numeric]:
    """Draws between the limits, and the log of the probability there; safe far into the tails."""
    side = jnp.where(low + high > 0, -1.0, 1.0)
    limits = kept(
        jnp.stack([jnp.minimum(side * low, side * high), jnp.maximum(side * low, side * high)])
    )
    log_outer, log_inner = kept(
        jnp.where(
            limits < -_FAR_TAIL,
            -(limits**2) / 2 - _log_mills_inverse(limits**2),
            jnp.log(jax.lax.erfc(-limits / np.sqrt(2)) / 2),
        )
    )
    share = kept(-jnp.expm1(log_outer - log_inner))
    log_quantile = kept(log_inner + jnp.log1p(-uniform * share))
    square = -2 * log_quantile
    for _ in range(3):
        square = -2 * (log_quantile + _log_mills_inverse(square))
    near = jax.scipy.special.ndtri(kept(jnp.exp(log_quantile)))
    normal = jnp.where(log_quantile < -(_FAR_TAIL**2) / 2, -jnp.sqrt(square), near)
    return side * normal, log_inner + jnp.log(share)


def _log_mills_inverse(square: Numeric) -> Numeric:
    """``-x^2 / 2 - ln(tail beyond x)`` for large ``square = x^2``, to order ``x^-4``."""
    return jnp.log(2 * np.pi * square) / 2 + (1 - 2.5 / square) / square

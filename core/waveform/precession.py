"""PhenomPv2's single-spin precession (Hannam et al., arXiv:1308.3271), from Bilby's angles.

With ``z = tan(beta / 2) exp(-i alpha)``, the sum over the five l = 2 harmonics is a binomial.
The two circular polarisations are the carrier times
``cos(beta / 2)^4 exp(2i (alpha - epsilon))`` times ``(C + S z)^4`` and ``(S - C z)^4``, where
C and S are the cosine and sine of half the angle from the total angular momentum to the observer.
"""

from math import pi
from typing import NamedTuple

from ..compute.jax_setup import jax, jnp
from ..compute.kernels import kept
from ..sources.parameters import Binary
from ..units import REFERENCE_FREQUENCY_HZ, Numeric
from .inspiral import Pair
from .series import Velocity, polynomial
from .trigonometry import sin_cos

_Vector = tuple[Numeric, Numeric, Numeric]
_PARALLEL_RAD = 5e-17


class _Complex(NamedTuple):
    """Two real arrays: XLA vectorises their arithmetic on a CPU, but not that of complex ones."""

    real: Numeric
    imag: Numeric

    def times(self, other: "_Complex") -> "_Complex":
        return _Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def squared(self) -> "_Complex":
        return _Complex(self.real**2 - self.imag**2, 2 * self.real * self.imag)

    def conjugate(self) -> "_Complex":
        return _Complex(self.real, -self.imag)


class _Angle(NamedTuple):
    powers: tuple[Numeric, ...]
    """The factors of v^0, v^-1, v^-2 and v^-3."""
    log: Numeric
    linear: Numeric

    def at(self, v: Velocity) -> Numeric:
        return polynomial(v.inverse, self.powers) + self.log * v.log + self.linear * v.value

    def zero_at(self, v: Velocity) -> "_Angle":
        return self._replace(powers=(self.powers[0] - self.at(v), *self.powers[1:]))


class _View(NamedTuple):
    half_cos: Numeric
    half_sin: Numeric
    start: _Complex
    """``exp(-i alpha)`` at the reference frequency."""
    phasors: tuple[_Complex, _Complex]
    """The constant phases of the two circular polarisations."""


class Precession(NamedTuple):
    """Per-binary coefficients."""

    view: _View
    alpha: _Angle
    alpha_minus_epsilon: _Angle
    orbital: tuple[Numeric, ...]
    aligned_momentum: Numeric
    in_plane_momentum: Numeric

    def tangent(self, v: Velocity) -> Numeric:
        """``tan(beta / 2)``, where beta is the opening angle of the cone."""
        along = jnp.abs(_orbital_momentum(self.orbital, v) + self.aligned_momentum)
        return self.in_plane_momentum / (along + jnp.sqrt(along**2 + self.in_plane_momentum**2))

    @property
    def psi_offset(self) -> Numeric:
        """Between polarisation frames tied to the orbital and to the total angular momentum."""
        right, left = self.view.phasors
        apart = left.times(right.conjugate())
        return jnp.arctan2(apart.imag, apart.real) / 4

    def twist(self, amplitude: Numeric, v: Velocity) -> tuple[jax.Array, jax.Array]:
        """The plus and cross polarisations of a carrier with this face-on amplitude."""
        view, tangent = self.view, self.tangent(v)
        z = kept(_polar(tangent, -kept(self.alpha.at(v))).times(view.start))
        size = amplitude / (1 + tangent**2) ** 2
        common = kept(_polar(size, 2 * self.alpha_minus_epsilon.at(v)))
        right, left = (
            _Complex(a + b * z.real, b * z.imag).squared().squared().times(phasor)
            for a, b, phasor in (
                (view.half_cos, view.half_sin, view.phasors[0]),
                (view.half_sin, -view.half_cos, view.phasors[1]),
            )
        )
        plus = _Complex(left.real + right.real, left.imag + right.imag).times(common)
        cross = _Complex(right.imag - left.imag, left.real - right.real).times(common)
        return jax.lax.complex(*plus), jax.lax.complex(*cross)


def precession_of(binary: Binary, pair: Pair) -> Precession:
    eta = pair.eta
    heavy, light = (star.share for star in pair.stars)
    first = heavy**2 * binary.a_1 * direction(binary.tilt_1).imag
    second = light**2 * binary.a_2 * direction(binary.tilt_2).imag
    apart = direction(binary.phi_12)
    across = jnp.sqrt((first + second * apart.real) ** 2 + (second * apart.imag) ** 2)
    weight = (4 + 3 * heavy / light) / (4 + 3 * light / heavy)
    in_plane = jnp.maximum(jnp.abs(first), weight * jnp.abs(second))

    reference = Velocity.from_cube(pi * pair.mass_s * REFERENCE_FREQUENCY_HZ, jnp)
    orbital = (eta, eta * (3 / 2 + eta / 6), eta * polynomial(eta, (27 / 8, -19 / 8, -1 / 24)))
    # Bilby's angles refer to a total angular momentum of 1PN order, PhenomP's to one of 2PN.
    user_tilt, model_tilt = (
        _unit(_orbital_momentum(series, reference) + pair.aligned_momentum, across)
        for series in (orbital[:2], orbital)
    )
    alpha, alpha_minus_epsilon = _euler_angles(pair, in_plane)
    return Precession(
        _view(binary, user_tilt, model_tilt),
        alpha.zero_at(reference),
        alpha_minus_epsilon.zero_at(reference),
        orbital,
        pair.aligned_momentum,
        in_plane,
    )


def _orbital_momentum(series: tuple[Numeric, ...], v: Velocity) -> Numeric:
    return polynomial(v.value**2, series) * v.inverse


def _view(binary: Binary, user_tilt: _Complex, model_tilt: _Complex) -> _View:
    """The tilts are ``exp(i angle)`` from the orbital to the total angular momentum."""
    # Where the two momenta are parallel there is no cone, and LAL fixes the azimuth instead.
    phi_jl = jnp.where(user_tilt.imag < _PARALLEL_RAD, -pi / 2, binary.phi_jl)
    polar, cone = direction(binary.theta_jn), direction(phi_jl)
    # In the frame with the orbital momentum along z and the total in the x-z plane.
    sight = _rotate_about_y(
        (-polar.imag * cone.imag, -polar.imag * cone.real, polar.real), user_tilt
    )
    azimuth = _unit(sight[0], sight[1])
    sin_inclination = sight[0] * azimuth.real + sight[1] * azimuth.imag
    wave_x = (-sight[2] * azimuth.real, -sight[2] * azimuth.imag, sin_inclination)

    # In the frame with the total momentum along z.
    sight, wave_x = (_rotate_about_y(each, model_tilt.conjugate()) for each in (sight, wave_x))
    unturn = _unit(sight[0], sight[1]).conjugate()
    sin_theta, cos_theta = _Complex(*sight[:2]).times(unturn).real, sight[2]
    flat_x = _Complex(*wave_x[:2]).times(unturn)
    zeta = _Complex(-flat_x.imag, flat_x.real * cos_theta - wave_x[2] * sin_theta).squared()

    orbit = direction(2 * binary.phase)
    common = azimuth.times(unturn).squared().times(_Complex(-orbit.real, -orbit.imag))
    return _View(
        jnp.sqrt(jnp.maximum(1 + cos_theta, 0) / 2),
        jnp.sqrt(jnp.maximum(1 - cos_theta, 0) / 2),
        _Complex(-unturn.real, unturn.imag),
        (common.times(zeta.conjugate()), common.times(zeta)),
    )


def _euler_angles(pair: Pair, in_plane_momentum: Numeric) -> tuple[_Angle, _Angle]:
    """Alpha, and alpha minus epsilon, to next-to-next-to-leading order."""
    eta, heavy = pair.eta, pair.stars[0].share
    # The series are polynomials in the mass difference over the heavier mass, and in the spins
    # over eta when all spin is put on the heavier star.
    gap = (pair.stars[1].share - heavy) / heavy
    along = heavy * sum(star.share * star.spin for star in pair.stars) / eta
    across = (in_plane_momentum / eta) ** 2
    rate = -35 / 192 - 5 / 64 * gap

    def in_gap(*coefficients: float) -> Numeric:
        return polynomial(gap, coefficients)

    second_order = in_gap(-5515 / 3072, -4555 / 7168) - eta * in_gap(515 / 384, 175 / 256, 15 / 256)
    log = 4 * pi * rate + along * (
        in_gap(2995 / 9216, 2035 / 21504) + eta * in_gap(2545 / 1152, 5 / 3, 5 / 16)
    )
    fourth_order = (
        in_gap(4.318908476114694, 27895885 / 21676032)
        + eta * in_gap(39695 / 86016, -265 / 14336, 1615 / 28672)
        + eta**2 * in_gap(955 / 576, 2725 / 3072, 35 / 256, 15 / 1024)
        + 12 * pi * rate * along
        + eta * along**2 * in_gap(1645 / 192, 1815 / 256, 375 / 256)
    )
    fourth_extra = (
        rate * (3 / 8 * across - 3 / 2 * along**2)
        + in_gap(475 / 6144, -485 / 14336)
        + eta * in_gap(575 / 1536, 145 / 512, 15 / 256)
    )
    extra = _Angle(
        (0.0, 3 / 2 * rate * across), 3 / 2 * rate * across * along, across * fourth_extra
    )
    alpha = _Angle(
        (0.0, second_order + extra.powers[1], 3 / 2 * rate * along, rate),
        3 * log + extra.log,
        fourth_order + extra.linear,
    )
    return alpha, extra


def direction(angle: Numeric) -> _Complex:
    """``exp(i angle)`` in float64. XLA repeats a sine at each use, but keeps a quotient."""
    tangent = jnp.tan(angle / 2)
    return _Complex((1 - tangent**2) / (1 + tangent**2), 2 * tangent / (1 + tangent**2))


def _polar(size: Numeric, angle: Numeric) -> _Complex:
    sine, cosine = sin_cos(angle)
    return _Complex(size * cosine, size * sine)


def _unit(x: Numeric, y: Numeric) -> _Complex:
    """The direction of (x, y); along x where it has none."""
    length = jnp.sqrt(x * x + y * y)
    defined = length != 0
    length = jnp.where(defined, length, 1)
    return _Complex(jnp.where(defined, x / length, 1), y / length)


def _rotate_about_y(vector: _Vector, turn: _Complex) -> _Vector:
    z, x = _Complex(vector[2], vector[0]).times(turn)
    return x, vector[1], z

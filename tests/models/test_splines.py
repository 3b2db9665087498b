import pytest
import torch
from zuko.flows import GeneralCouplingTransform
from zuko.transforms import MonotonicRQSTransform

from chirpwatch.models.layers import log_normal
from chirpwatch.models.splines import coupled_density, coupled_draw


@pytest.mark.parametrize("bins", [2, 8, 13])
@torch.inference_mode()
def test_draws_invert_zukos_couplings_inside_and_outside_the_splines(bins):
    torch.manual_seed(bins)
    shapes = [(bins,), (bins,), (bins - 1,)]
    couplings = torch.nn.ModuleList(
        GeneralCouplingTransform(5, 3, torch.tensor(mask), MonotonicRQSTransform, shapes)
        for mask in ([1, 0, 1, 0, 1], [0, 1, 0, 1, 0], [1, 1, 1, 0, 1])
    ).double()
    normal, context = 3 * torch.randn(2, 500, 5).double(), 20 * torch.randn(2, 1, 3).double()
    x, log_density = coupled_draw(couplings, normal, context)
    assert (x - normal).abs().mean() > 0.1
    torch.testing.assert_close(coupled_density(couplings, x, context), log_density)
    for coupling in reversed(couplings):
        x, log_jacobian = coupling(context).call_and_ladj(x)
        log_density = log_density - log_jacobian
    torch.testing.assert_close(x, normal)
    torch.testing.assert_close(log_density, log_normal(normal))

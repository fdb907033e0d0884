"""Methods, operators and noise models from outside the package."""

import pytest
import torch
from torch.nn import functional

import torchpatch as tp
from tests.pictures import noisy, photo, rand, randn, rms
from torchpatch.engine.problem import Task
from torchpatch.engine.stages.tile import tile
from torchpatch.engine.stages.validate import validate
from torchpatch.operators import Blur, Downsample, Mask, Operator

CLEAN = photo(32, 32)
KERNEL = torch.tensor([[0.5, 0.3, 0.0], [0.0, 0.1, 0.1], [0.0, 0.0, 0.0]])


class Wiener(tp.Restorer):
    def solve(self, problem, prior, variance):
        gain = 1 - problem.noise_variance
        spread = (gain * problem.noise_variance).expand_as(problem.data)
        return tp.Restoration(gain * problem.data, spread)


class OlderInpainter(tp.Restorer):
    _hardest = Task.MISSING_PIXELS

    def _learn(self, problem):
        return 0.5

    def _solve(self, problem, prior, variance):
        return tp.Restoration(problem.data.where(problem.known, prior))


class Function(Operator):
    def __init__(self, measure, adjoint=None):
        self.measure = measure
        if adjoint:
            self.adjoint = adjoint

    def __call__(self, picture):
        return self.measure(picture)


def test_a_method_gets_units_batches_and_tiles_from_the_engine():
    y = noisy(CLEAN) + 3000
    gain = 1 - 400 / y.var(correction=0)
    result = Wiener(tile=16).restore(tp.Observation(y, noise=tp.noise.White(20)))
    torch.testing.assert_close(result.image, y.mean() + gain * (y - y.mean()))
    torch.testing.assert_close(result.variance, (400 * gain).expand_as(y))
    with pytest.raises(ValueError, match="Wiener cannot handle missing pixels"):
        tp.inpaint(y, rand(32, 32) < 0.5, method=Wiener())


def test_a_subclass_that_wrote_the_older_names_still_works():
    missing = rand(1, 32, 32) < 0.5
    known = CLEAN[~missing]
    filled = tp.inpaint(CLEAN, missing, method=OlderInpainter())[missing]
    assert rms(filled, known.mean() + 0.5 * known.std(correction=0)) < 1e-3

    class Halved(tp.NLBayes):
        def _solve(self, problem, prior, variance):
            return tp.Restoration(super()._solve(problem, prior, variance).image / 2)

    y = noisy(CLEAN)
    assert rms(Halved()(y, 20), (tp.NLBayes()(y, 20) + y.mean()) / 2) < 1e-3


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (lambda data: data, TypeError, "must return a tp.Restoration, got Tensor"),
        (lambda data: tp.Restoration(data[0]), ValueError, r"shape \(32, 32\) for a problem of"),
        (lambda data: tp.Restoration(data / 0), ArithmeticError, "NaN or infinity"),
    ],
)
def test_a_wrong_solution_is_refused(answer, error, message):
    class Wrong(tp.Restorer):
        def solve(self, problem, prior, variance):
            return answer(problem.data)

    with pytest.raises(error, match=message):
        Wrong()(CLEAN, 5)


@pytest.mark.parametrize("parent", [tp.ProgressiveBayes, tp.NLBayes, tp.AdaptiveNLMeans, tp.HBE])
def test_a_subclass_of_a_batched_method_gets_one_picture_at_a_time(parent):
    shapes, batch = [], randn(3, 1, 20, 20).cumsum(2)

    class Watched(parent):
        def solve(self, problem, prior, variance):
            shapes.append(problem.data.shape)
            return super().solve(problem, prior, variance)

    assert (Watched()(batch, 1.0) - parent()(batch, 1.0)).abs().mean() < 1e-3
    assert shapes == [(1, 20, 20)] * 3


def test_a_quality_that_a_method_overrides_gets_a_warning():
    with pytest.warns(UserWarning, match="quality='best'"):
        tp.denoise(CLEAN, 5, quality="best", method=Wiener())


def test_a_method_must_solve():
    with pytest.raises(TypeError, match="must write solve"):
        tp.Restorer()


def test_small_pictures_reach_the_method_in_one_load_and_large_ones_in_tiles():
    def loads(shape):
        batch = validate([tp.Observation(randn(*shape), noise=tp.noise.White(1))], 2)
        return [len(load) for load in tile(batch.captures, Wiener(tile=64)).loads]

    assert loads((20, 1, 16, 16)) == [16, 4]
    assert loads((2, 1, 128, 64)) == [1] * 4


@pytest.mark.parametrize(
    ("known", "shape"),
    [
        (Blur(KERNEL), (2, 9, 12)),
        (Downsample(3), (1, 15, 21)),
        (tp.operators.Mosaic(), (3, 8, 10)),
        (tp.operators.FourierSampling(rand(8, 10) < 0.5), (1, 8, 10)),
    ],
)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_adjoint_comes_from_autograd(known, shape, mode):
    data = known(randn(*shape))
    with mode():
        torch.testing.assert_close(Function(known).adjoint(data.clone()), known.adjoint(data))


def test_the_adjoint_of_an_operator_that_crops():
    valid = Function(lambda x: functional.conv2d(x[None], KERNEL[None, None])[0])
    data = randn(1, 7, 9)
    expected = functional.conv_transpose2d(data[None], KERNEL[None, None])[0]
    torch.testing.assert_close(valid.adjoint(data), expected)


@pytest.mark.parametrize("method", [tp.ProgressiveBayes("fast"), tp.PLE(patch_size=4, rounds=2)])
def test_an_operator_with_only_a_call_restores_as_ours_does(method):
    blur = Blur(KERNEL, "circular")
    y = noisy(blur(CLEAN), 2)
    own, ours = (
        method.restore(tp.Observation(y, operator, tp.noise.White(2))).image
        for operator in (Function(blur), blur)
    )
    assert rms(own, ours) < 0.2 * rms(ours, CLEAN)  # A plain blur has a schedule of its own.
    assert rms(own, CLEAN) == pytest.approx(rms(ours, CLEAN), rel=0.03)


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: Mask(rand(32, 32) < 0.9) @ a])
@pytest.mark.parametrize("fault", ["not flipped", "scaled", "not linear"])
def test_a_wrong_adjoint_is_named(fault, wrap):
    blur = Blur(KERNEL, "circular")
    operator = {
        "not flipped": Function(blur, blur),
        "scaled": Function(blur, lambda data: 1.2 * blur.adjoint(data)),
        "not linear": Function(lambda x: blur(x) + x.square()),
    }[fault]
    with pytest.raises(ValueError, match="the adjoint of .*Function is wrong, or .* not linear"):
        tp.restore(tp.Observation(CLEAN, wrap(operator), tp.noise.White(2)))


def test_an_operator_outside_torch_must_write_its_adjoint():
    operator = Function(lambda x: torch.from_numpy(x.detach().numpy()[:, ::-1].copy()))
    with pytest.raises(TypeError, match="cannot find the adjoint of Function, so write `adjoint`"):
        tp.restore(tp.Observation(CLEAN, operator, tp.noise.White(2)))


class Constant(tp.noise.Noise):
    def __init__(self, value):
        self.value = value

    def variance(self, signal):
        return self.value


@pytest.mark.parametrize(
    "value", [25, 25.0, torch.tensor(25.0), torch.full((32, 32), 25.0).numpy()]
)
@pytest.mark.parametrize("operator", [tp.operators.Identity(), Mask(CLEAN > 30), Blur(KERNEL)])
def test_a_variance_may_be_a_plain_number(value, operator):
    own, white = (
        tp.restore(tp.Observation(noisy(CLEAN, 5), operator, noise), quality="fast").image
        for noise in (Constant(value), tp.noise.White(5))
    )
    assert rms(own, white) < 0.1


@pytest.mark.parametrize(("value", "message"), [(-1, "at least 0, got -1"), (rand(5), "shape")])
def test_a_wrong_variance_is_explained(value, message):
    with pytest.raises(ValueError, match=f"Constant's variance.*{message}"):
        tp.denoise(CLEAN, Constant(value))


@pytest.mark.parametrize(
    "task",
    [
        lambda **how: tp.denoise(CLEAN, 5, **how),
        lambda **how: tp.inpaint(CLEAN, rand(32, 32) < 0.5, **how),
        lambda **how: tp.deblur(CLEAN, KERNEL, 5, **how),
        lambda **how: tp.upscale(CLEAN, **how),
        lambda **how: tp.demosaic(CLEAN, **how),
        lambda **how: tp.hdr(CLEAN, 1.0, tp.Camera(1, 1, 0, 999), **how),
    ],
)
def test_every_task_takes_a_method_and_a_device(task):
    solved = []

    class Spy(tp.Restorer):
        handles = "any operator"

        def solve(self, problem, prior, variance):
            solved.append(problem)
            return tp.Restoration(problem.data)

    task(method=Spy(), device="cpu")
    assert [type(problem) for problem in solved] == [tp.Problem]


def test_strength_does_not_pass_a_method_by():
    with pytest.raises(ValueError, match="strength=0.5 is a setting of the default method"):
        tp.denoise(CLEAN, 5, strength=0.5, method=tp.NLBayes())

"""`torchpatch fit`: EPLL's prior, from a folder of clean pictures."""

from argparse import Namespace
from pathlib import Path

from torchpatch import io
from torchpatch.cli import terminal
from torchpatch.engine.settings import count
from torchpatch.experiments import datasets
from torchpatch.experiments.configuration import choose_device, compose
from torchpatch.training.clean_prior import fit_prior


def run(arguments: Namespace) -> int:
    """Fit a mixture to the pictures in grey, and save it."""
    config, output = compose("fit", arguments.settings), Path(arguments.output)
    settings = {
        str(name): count(value, str(name)) for name, value in config.items() if name != "device"
    }
    files = [
        file
        for path in arguments.inputs
        for file in (datasets.picture_files(path) if path.is_dir() else [path])
    ]
    io.check_output(output, arguments.overwrite, files)
    device = choose_device(config)
    pictures = [datasets.grey(datasets.load(file)).to(device) for file in files]
    pictures = [picture for picture in pictures if min(picture.shape[1:]) >= config.patch_size]
    if not pictures:
        where = ", ".join(map(str, arguments.inputs))
        raise ValueError(f"{where} holds no pictures of at least {config.patch_size} pixels a side")
    with terminal.notes(arguments.quiet), terminal.bar("fitting", arguments.quiet):
        prior = fit_prior(pictures, **settings)
    with io.Outputs(overwrite=arguments.overwrite) as outputs:
        outputs.add(output, prior.save)
    print(f"{output}: {config.components} components. Use it with method=epll method.prior=FILE")
    return 0

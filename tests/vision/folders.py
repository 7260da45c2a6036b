import numpy as np
from PIL import Image


def make_images(folder, count, size=32):
    folder.mkdir(parents=True)
    for index in range(count):
        pixels = np.random.default_rng([index, *str(folder).encode()]).integers(
            256, size=(size, size, 3)
        )
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{index:03}.png")


def make_classes(folder, classes, each):
    for index in range(classes):
        make_images(folder / f"class{index:04}", each)

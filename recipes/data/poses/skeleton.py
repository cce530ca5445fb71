"""The 17-joint Human3.6M skeleton, which every pose source uses."""

JOINT_NAMES = (
    *("hip", "rhip", "rknee", "rfoot", "lhip", "lknee", "lfoot"),
    *("spine", "thorax", "neck", "head"),
    *("lshoulder", "lelbow", "lwrist", "rshoulder", "relbow", "rwrist"),
)
NUM_JOINTS = len(JOINT_NAMES)
PARENTS = (-1, 0, 1, 2, 0, 4, 5, 0, 7, 8, 9, 8, 11, 12, 8, 14, 15)

# Mirror images of each other, position by position.
LEFT_JOINTS = (4, 5, 6, 11, 12, 13)
RIGHT_JOINTS = (1, 2, 3, 14, 15, 16)

# (parent, child) pairs: the lines to draw.
BONES = tuple((parent, child) for child, parent in enumerate(PARENTS) if parent >= 0)

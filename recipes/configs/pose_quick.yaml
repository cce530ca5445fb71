# A small network for two epochs, to see the whole recipe run.
train: true
quantizer: vmivq
bits: 48
network:
  width: 64
trainer:
  max_epochs: 2

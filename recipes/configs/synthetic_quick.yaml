# A small network on the paper's 50 x 36 model, to see the whole recipe run.
gaussian:
  inputs: 50
  targets: 36
train_samples: 20000
test_samples: 5000
train: true
quantizer: vmivq
bits: 48
network:
  width: 64
trainer:
  max_epochs: 10

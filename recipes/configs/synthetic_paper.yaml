# The paper's VMI-VQ on its 50 x 36 model: 12 tokens of 3 features, at 2 to 9 bits each. It is meant for a GPU.
# The paper gives no width, decoder or commitment weight, so those keep their defaults.
gaussian:
  inputs: 50
  targets: 36
train: true
quantizer: vmivq
bits: [24, 36, 48, 60, 72, 84, 96, 108]
network:
  latent_features: 36
  num_blocks: 12
  batch_size: 2048
  learning_rate: 0.01
  schedule: constant
  validation_share: 0
trainer:
  max_epochs: 5000

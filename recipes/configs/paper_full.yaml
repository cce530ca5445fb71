# The paper's own settings. Figures 1 to 7 take hours on a CPU. Figure 8 is meant for a GPU: it trains
# 25 networks for each of the 100 trials and for the poses, so lower network_trials first.
# The paper gives no width, decoder or commitment weight, so those keep their defaults.
trials: 100
network_trials: 100
train_samples: 80000
test_samples: 20000
bits_per_block: [2, 3, 4, 5, 6, 7, 8, 9]
network:
  batch_size: 2048
  learning_rate: 0.01
  schedule: constant
trainer:
  max_epochs: 5000
  enable_progress_bar: true

"""Learn embeddings of handwritten digits, then cluster them without saying how many there are."""

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from torch import nn

from smlsom_torch import SMLSOMTorch

torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
images = torch.tensor(pixels / 16, dtype=torch.float32)

# A denoising autoencoder. It never sees a label.
encoder = nn.Sequential(nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 24))
decoder = nn.Sequential(nn.Linear(24, 128), nn.GELU(), nn.Linear(128, 64))
optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=3e-3)
for _ in range(60):
    for batch in images[torch.randperm(len(images))].split(128):
        loss = nn.functional.mse_loss(
            decoder(encoder(batch + 0.3 * torch.randn_like(batch))), batch
        )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

model = SMLSOMTorch(random_state=0).fit(encoder(images))

print(f"Found {model.n_clusters_} clusters among {len(images)} images")
for cluster in range(model.n_clusters_):
    members = torch.tensor(digits)[model.labels_ == cluster]
    digit = members.mode().values
    purity = (members == digit).float().mean()
    print(f"  cluster {cluster:2}: {len(members):3} images, {purity:4.0%} of them are {digit}s")
ari = adjusted_rand_score(digits, model.labels_)
ami = adjusted_mutual_info_score(digits, model.labels_)
print(f"Agreement with the true digits: ARI {ari:.2f}, AMI {ami:.2f}")

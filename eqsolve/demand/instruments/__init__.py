"""What a fit by GMM can say of its instruments and its moments."""

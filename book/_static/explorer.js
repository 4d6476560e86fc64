// Sliders without a kernel: the build drew every frame, and a slider picks one.
for (const explorer of document.querySelectorAll(".qlib-explorer")) {
  const frames = JSON.parse(explorer.dataset.frames);
  if (frames.length < 2) continue;
  const image = explorer.querySelector("img");
  const sliders = [...explorer.querySelectorAll("input")];

  const show = () => {
    let frame = 0;
    for (const slider of sliders) {
      const texts = JSON.parse(slider.dataset.texts);
      frame = frame * texts.length + slider.valueAsNumber;
      slider.nextElementSibling.textContent = texts[slider.valueAsNumber];
      slider.setAttribute("aria-valuetext", texts[slider.valueAsNumber]);
    }
    image.src = frames[frame];
  };
  explorer.addEventListener("input", show);
  for (const slider of sliders) slider.disabled = false;
  show();

  // Fetch the other frames when the figure comes into view, so that the first move is smooth.
  const watcher = new IntersectionObserver((entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    explorer.preloaded = frames.map((src) => Object.assign(new Image(), { src }));
    watcher.disconnect();
  });
  watcher.observe(explorer);
}

// The alarm's sound.
const BEEP_EVERY_MS = 1500;
let audio, sounding;

function beep() {
  if (!sounding || audio?.state !== "running") return;
  for (const [delay, hertz] of [[0, 880], [0.25, 660], [0.5, 880]]) {
    const tone = new OscillatorNode(audio, { type: "square", frequency: hertz });
    tone.connect(new GainNode(audio, { gain: 0.15 })).connect(audio.destination);
    tone.start(audio.currentTime + delay);
    tone.stop(audio.currentTime + delay + 0.18);
  }
}

export function sound(on) {
  sounding = on;
  if (on) audio ??= new AudioContext(); // A kiosk may be allowed to sound untouched.
  document.body.classList.toggle("sounding", on);
}

export const isMute = () => (audio ??= new AudioContext()).state !== "running";

// A browser makes no sound until the page has been touched.
for (const touch of ["pointerup", "keydown"]) addEventListener(touch, () => (audio ??= new AudioContext()).resume());
setInterval(beep, BEEP_EVERY_MS);
